"""Pictures and the dashboard."""

"""The interactive view of a result, in a notebook or a browser. It needs the dashboard extra."""

"""Computing and storing a result: the plan, its tasks, clusters, the lock, and resuming."""

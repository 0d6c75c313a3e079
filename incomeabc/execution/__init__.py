"""The task loop, its scheduling, and the executors that run it."""

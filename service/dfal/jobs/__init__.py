"""Durable jobs: the queue, the runners and the state folder."""

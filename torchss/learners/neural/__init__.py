"""Neural learners. Only this package imports Lightning, and only when a network is trained."""

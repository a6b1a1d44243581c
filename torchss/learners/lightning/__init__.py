"""The only folder that imports Lightning, and it is imported only when a network is trained."""

"""The least-squares and the dual formulation."""

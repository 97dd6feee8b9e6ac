"""How work is chosen: the scheduler, the budget, the plan, and the cost model."""

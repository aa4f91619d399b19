"""Whether several methods give the same answer on one model, and if not, why."""

"""What users call: assemble, hand to the solver, give back Functions and a report."""

"""What is the state? The local estimators and their fusion. Knows nothing of faults or learning."""

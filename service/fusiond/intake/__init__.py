"""Which tick does a reading belong to, and is its sensor alive? Knows nothing of the model."""

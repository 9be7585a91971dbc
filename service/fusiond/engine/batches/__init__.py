"""Groups of one shape and period are stepped together. Each kind of batch is a way through the stages."""

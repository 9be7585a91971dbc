"""Groups that are linearised about their own estimate. `fusiond.position` has their mathematics."""

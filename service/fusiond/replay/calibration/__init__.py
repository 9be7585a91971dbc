"""`fusiond calibrate`: from the recording of a co-location to a calibration file and its report."""

"""Several unreliable sensors in, one estimate with an honest error bar out."""

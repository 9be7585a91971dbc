"""What the digits of a reading say of its rounding."""


def written_step(value: float) -> float:
    """The step of the last decimal in `value`: a guess at the rounding of a sensor that seldom changes."""
    mantissa, _, exponent = f"{value:.15g}".partition("e")
    return 10.0 ** max(int(exponent or 0) - len(mantissa.partition(".")[2]), -40)

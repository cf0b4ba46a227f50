"""The exact line search on a quartic."""

# Even bisection alone reaches float64's last digit in this many steps.
_MOST_STEPS = 100
# A line search needs its length only to this share.
_CLOSE = 1e-6


def first_minimum(coefficients: tuple[float, float, float, float], longest: float) -> float:
    """Where a t + b t² + c t³ + d t⁴ stops falling in [0, longest], or 0 if it does not fall."""
    a, b, c, d = coefficients

    def slope(t: float) -> float:
        return a + t * (2 * b + t * (3 * c + 4 * d * t))

    if not (a < 0 or b < 0):
        return 0.0
    # Where a rounded zero hides negative curvature, the search starts beyond it.
    low = 0.0 if a < 0 else -a / b
    high = min(-a / (2 * b), longest) if b > 0 else longest
    while slope(high) < 0 and high < longest:
        low = high
        high = min(2 * high + 1e-300, longest)
    t = high
    for _ in range(_MOST_STEPS if slope(high) > 0 else 0):
        low, high = (t, high) if slope(t) < 0 else (low, t)
        bend = 2 * b + t * (6 * c + 12 * d * t)
        guess = t - slope(t) / bend if bend > 0 else low
        earlier = t
        t = guess if low < guess <= high else (low + high) / 2
        if abs(t - earlier) <= _CLOSE * t:
            break
    return t if t * (a + t * (b + t * (c + t * d))) < 0 else 0.0

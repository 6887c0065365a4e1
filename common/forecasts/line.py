"""A regression on one variable that is updated one pair at a time."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    """Weighted means and covariances of a pair, for a regression of y on x."""

    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    def after(self, x: float, y: float, rate: float) -> "Line":
        dx, dy, keep = x - self.x, y - self.y, 1 - rate
        return Line(
            self.x + rate * dx,
            self.y + rate * dy,
            keep * (self.xx + rate * dx * dx),
            keep * (self.xy + rate * dx * dy),
            keep * (self.yy + rate * dy * dy),
        )

    def slope(self, samples: float) -> float:
        """The least-squares slope, shrunk to zero while it is within two standard errors of it."""
        if samples <= 4 or self.xx <= 0 or self.xy == 0:
            return 0.0
        slope = self.xy / self.xx
        variance = max(self.yy - slope * self.xy, 0) / (self.xx * (samples - 2))
        return slope * slope * slope / (slope * slope + 4 * variance or 1)

    def at(self, x: float, samples: float) -> float:
        return self.y + self.slope(samples) * (x - self.x)

    def variance_at(self, x: float, samples: float) -> float:
        """For a y that is a squared error, and rises with x from no less than zero."""
        slope = min(max(self.slope(samples), 0), self.y / self.x) if self.x > 0 else 0
        return max(self.y + slope * (x - self.x), 0)

"""Distances on the globe, and the time that light in a fibre takes over them."""

from __future__ import annotations

import math
from collections.abc import Collection

Point = tuple[float, float]  # longitude and latitude, in degrees

EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_SECOND = 200_000.0


def is_on_globe(point: Point) -> bool:
    return abs(point[0]) <= 180 and abs(point[1]) <= 90


def look_geographic(points: Collection[Point]) -> bool:
    """Tell degrees from the whole numbers of a drawing, where a file does not say."""
    return all(map(is_on_globe, points)) and any(x % 1 or y % 1 for x, y in points)


def great_circle_km(start: Point, end: Point) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*start, *end))
    haversine = math.sin((lat2 - lat1) / 2) ** 2
    haversine += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))

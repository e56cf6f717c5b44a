"""Several files as one mesh."""

from pathlib import Path

import basix
import numpy as np

from .cells._cells import Part
from .cells._listing import Group


def joined(parts: list[tuple[Path, Part]]) -> Part:
    """Put parts side by side. A name or number that several use stands for the union."""
    first_path, first = parts[0]
    cells: list[np.ndarray] = []
    points: list[np.ndarray] = []
    facets = len(basix.topology(basix.CellType[first.shape])[-2])
    result = Part(first.shape, first.degree, first.points, first.cells, [], [], [])
    for path, part in parts:
        if (part.shape, part.degree) != (first.shape, first.degree):
            raise ValueError(
                f"Cannot read {path}: "
                f"Its cells ({part.shape}, order {part.degree}) differ from those of "
                f"{first_path} ({first.shape}, order {first.degree}). List parts of one dimension."
            )
        for other_path, other in parts:
            names = [other_path.stem, *(group.name for group in other.cell_groups)]
            if other is not part and path.stem in names:
                raise ValueError(
                    f"Cannot read {path}: "
                    f"Its stem names its cells, but {other_path} uses the name {path.stem!r} "
                    "too. Rename the file."
                )
        offset = sum(map(len, cells))
        result.cell_groups.append(Group(path.stem, None, offset + np.arange(len(part.cells))))
        for groups, own, start in (
            (result.cell_groups, part.cell_groups, offset),
            (result.facet_groups, part.facet_groups, offset * facets),
        ):
            for group in own:
                groups.append(Group(group.name, group.number, start + group.members))
                if len(parts) > 1:
                    name = f"{path.stem}.{group.name or group.number}"
                    groups.append(Group(name, None, start + group.members))
        cells.append(part.cells + sum(map(len, points)))
        points.append(part.points)
        result.warnings += part.warnings
    result.cells, result.points = np.concatenate(cells), np.concatenate(points)
    return result

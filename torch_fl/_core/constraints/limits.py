"""The largest constraints that the package takes. They are checked before anything is allocated."""

MOST_GROUPS = 100_000
MOST_ENTRIES = 2_000_000  # of one bound on groups
MOST_SIZE = 100_000_000  # entries of an indexed constraint


def check_group_count(count: int) -> None:
    if count > MOST_GROUPS:
        raise ValueError(
            f"There are {count:,} groups, and the most is {MOST_GROUPS:,}. Number the groups from "
            "0 without gaps, or merge small ones. To bound each sample, use "
            "Constraint(values, index=, size=)."
        )


def check_entry_count(count: int) -> None:
    if count > MOST_ENTRIES:
        raise ValueError(
            f"This bound has {count:,} entries, and the most is {MOST_ENTRIES:,}. Compare each "
            "group with the overall rate and not pairwise, or use fewer groups, strata or classes."
        )


def check_indexed_size(name: str, size: int) -> None:
    if size > MOST_SIZE:
        raise ValueError(
            f"Constraint {name!r} has size={size:,}, and the most is {MOST_SIZE:,}. Number its "
            "entries from 0 without gaps, or bound the share of violations with mean_bound."
        )

"""The warning that a membrane which may change its area locally has unrealistic rates."""


def compressible_flow_warning(area: str, spread: str) -> str:
    """Return the warning that flow stands in for diffusion. `spread` says what, and how fast."""
    return (
        f'With model.area = "{area}" any patch of membrane can swell or shrink. That flow spreads '
        f"{spread}, so times and rates are not those of a bilayer. For those, use model.area = "
        '"inextensible".'
    )

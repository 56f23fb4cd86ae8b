"""Print the table of searched kernel widths that stands in deepsphere_tf/graphs/_widths.py."""

import math

import deepsphere_tf as ds

NEIGHBOURS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 30, 40, 50, 60, 80, 100)

if __name__ == "__main__":
    for k in NEIGHBOURS:
        widths = {
            nside: ds.optimal_kernel_width(ds.Healpix(nside), k) for nside in (1, 2, 4, 8, 16, 32)
        }
        row = ", ".join(
            f"{nside * math.sqrt(4 * math.log(2) * t):.3f}" for nside, t in widths.items()
        )
        print(f"    {k}: ({row}),", flush=True)

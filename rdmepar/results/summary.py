"""A result in a few lines."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rdmepar.results.result import Result

_MOST_SPECIES = 8


def summarise(result: "Result") -> list[str]:
    stats, subvolumes = result.stats, len(result.mesh.points)
    method = f"{result.method} ({stats['kernel']} kernel)" if "kernel" in stats else result.method
    space = f"{subvolumes:,} subvolumes" if subvolumes > 1 else "well mixed"
    lines = [f"{method}, {space}, {len(result.times):,} outputs, seed {result.seed}"]
    if result.partial:
        lines.append("PARTIAL: the run was interrupted; carry on with resume (--resume)")
    elif result.method == "pde":
        lines.append(f"{stats['steps']:,} steps in {stats['seconds']:.3g} s")
    else:
        lines.append(f"{stats['events']:,} events in {stats['seconds']:.3g} s")
    if len(result.times):
        last = [f"{name} {result.total(name)[-1]:.10g}" for name in result.names[:_MOST_SPECIES]]
        more = ", ..." if len(result.names) > _MOST_SPECIES else ""
        lines.append(f"totals at t = {result.times[-1]:g} s: {', '.join(last)}{more}")
    return lines + _parareal_lines(result)


def _parareal_lines(result: "Result") -> list[str]:
    history, stats = result.convergence, result.stats
    if history is None:
        return []
    wall, serial = stats["iteration_seconds"], history.serial_seconds
    outcome = "a serial run would be faster" if wall > serial else f"{serial / wall:.1f} times as fast"
    projected = ", ".join(f"{history.projected_speedup(n):.1f} on {n}" for n in (8, 64, 512))
    return [
        history.complaint()
        or f"{history.status} after {history.iterations} sweeps of {stats['slices']} slices; "
        f"mismatch at the joins {history.mismatches[-1]:.2f} of the noise",
        f"wall time {wall:.3g} s on {stats['workers']} workers, against about {serial:.3g} s in serial: {outcome}",
        f"projected speed-up over serial nrm: {projected} workers",
    ]

"""`method="nrm"`"""

from rdmepar.methods.serial import Serial
from rdmepar.run.job import Job
from rdmepar.solvers.interface import Solver
from rdmepar.solvers.nrm.solver import NrmSolver


class Nrm(Serial):
    """Exact, with one random stream for each channel."""

    name = "nrm"

    def solver(self, job: Job) -> Solver:
        return NrmSolver(job.system, job.stream_seed)

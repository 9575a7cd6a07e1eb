import os

# As in `tfpde-lab figures`. On small matrices more threads only spin, and change the rounding.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

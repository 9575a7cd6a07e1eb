"""The problems, studies and printed tables of the paper that this package reproduces.

H. Fu, H. Wang and Z. Wang, "POD/DEIM Reduced-Order Modeling of Time-Fractional Partial
Differential Equations with Applications in Parameter Identification".
"""

from tfpde_lab.paper.printed import beside_printed, printed_table
from tfpde_lab.paper.problems import (
    linear_1d,
    linear_1d_exact,
    linear_2d,
    linear_2d_exact,
    nonlinear_1d,
    nonlinear_1d_exact,
    nonlinear_2d,
    nonlinear_2d_exact,
    samples,
)
from tfpde_lab.paper.studies import error_study, identification_study, models, snapshots

__all__ = [
    "beside_printed",
    "error_study",
    "identification_study",
    "linear_1d",
    "linear_1d_exact",
    "linear_2d",
    "linear_2d_exact",
    "models",
    "nonlinear_1d",
    "nonlinear_1d_exact",
    "nonlinear_2d",
    "nonlinear_2d_exact",
    "printed_table",
    "samples",
    "snapshots",
]

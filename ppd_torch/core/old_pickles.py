"""Keep objects that an earlier release pickled loadable after their code has moved.

`torch.save(module)` records the private path of each class and the names of its attributes.
Whoever moves or renames one of those adds a row here. This module must not import torch.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Paths are relative to the package.
MOVED_MODULES = {
    "solvers._admm": "solvers.methods._admm",
    "solvers._assumption": "solvers.methods._assumption",
    "solvers._automatic": "solvers.methods._automatic",
    "solvers._explicit_methods": "solvers.methods._explicit",
    "solvers._inexact": "solvers.steps._inexact",
    "solvers._ppd": "solvers.methods._ppd",
    "solvers._schedules": "solvers.methods._schedules",
}
RENAMED_ATTRIBUTES = {
    "_input_ndim": "trailing_axes",
    "_is_affine": "is_affine",
    "_is_elementwise": "is_elementwise",
    "_is_quadratic": "is_quadratic",
    "_is_zero": "is_zero",
}
# What a subclass may override or call under an earlier name: see `Memoising.__init_subclass__`.
RENAMED_OPERATOR_MEMBERS = {
    "_blocks": "blocks",
    "_dense": "dense_matrices",
    "_gram_ceiling": "gram_ceiling",
    "_input_ndim": "trailing_axes",
    "_is_fourier_diagonal": "is_fourier_diagonal",
    "_measure_norms": "norm_bounds",
    "_norms": "item_norms",
    "_output_like": "output_like",
    "_output_shape": "output_shape_for",
    "_spectrum": "fourier_spectrum",
}
RENAMED_FUNCTION_MEMBERS = {
    "_blocks": "blocks",
    "_conjugate_prox": "conjugate_prox",
    "_conjugate_value": "conjugate_value",
    "_example": "argument_example",
    "_has_prox": "has_prox",
    "_hessian": "hessian_product",
    "_hessian_ceiling": "hessian_ceiling",
    "_hessian_matrix": "hessian_matrices",
    "_hessian_spectrum": "hessian_spectrum",
    "_is_affine": "is_affine",
    "_is_elementwise": "is_elementwise",
    "_is_quadratic": "is_quadratic",
    "_is_smooth": "is_smooth",
    "_is_zero": "is_zero",
    "_lipschitz": "lipschitz_constants",
    "_name": "display_name",
    "_project": "project_to_domain",
}
_PREFIX = "ppd_torch."


class _MovedModuleImporter:
    """Answers the import of an old path with a module that has the contents of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        has_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED_MODULES
        return ModuleSpec(name, self) if has_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_PREFIX + MOVED_MODULES[module.__name__.removeprefix(_PREFIX)])
        vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def accept_old_module_paths() -> None:
    """Let `pickle` import the modules of `MOVED_MODULES` under their old paths."""
    sys.meta_path.append(_MovedModuleImporter())

"""numba's compiler, less the work that it would do twice, or for nothing.

numba optimises each helper and makes machine code of it, and does both again within every kernel
that calls it. If a later numba renames the steps that we replace, compiling only gets slower.
"""

from __future__ import annotations

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

# For what plain loops do not have: closures, exceptions, array expressions, tests of types.
NEEDLESS_PASSES = {
    "DeadBranchPrune",
    "FindLiterallyCalls",
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "NopythonRewrites",
    "RewriteDynamicRaises",
    "RewriteSemanticConstants",
    "WithLifting",
}
FREEING_PASS = "IRLegalization"  # it marks where each variable ends, so that arrays can be freed


class _HelperCode(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Set a copy aside for the kernels to take in, and leave nothing to make code of."""
        self._shared_module = self._final_module.clone()
        functions = self._final_module.functions, self._shared_module.functions
        for own, shared in zip(*functions, strict=True):
            if not own.is_declaration:
                own.linkage = Linkage.available_externally
                if shared.linkage == Linkage.external:
                    shared.linkage = Linkage.linkonce_odr


class _KernelCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Not one by one: they are optimised together in the end."""
        module.data_layout = self._final_module.data_layout


class _LoopCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        skipped = NEEDLESS_PASSES if self.state.flags.nrt else {*NEEDLESS_PASSES, FREEING_PASS}
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in skipped]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(_LoopCompiler):
    """For a function that only compiled code calls."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _HelperCode(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class KernelCompiler(_LoopCompiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _KernelCode(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)

"""`BatchOptimizer`: the search in subregions alone, as a torch module."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basso_torch.arrays import upload
from basso_torch.core.streams import Streams
from basso_torch.inputs.arguments import brief, listing_options, one_of, seed_from, whole_number
from basso_torch.inputs.lockstep import check_tensor, read_lockstep
from basso_torch.subregions import loop
from basso_torch.subregions.branching import scatter
from basso_torch.subregions.descent.model import Descent
from basso_torch.subregions.descent.state import Descents, Memory, Told
from basso_torch.subregions.folding import Folding, folding
from basso_torch.subregions.quadratic import design
from basso_torch.subregions.quadratic.model import Curvature, Quadratic, Quadratics


class BatchOptimizer(torch.nn.Module):
    """Many problems in lockstep, again and again: control, inverse kinematics, a fit for each pixel.

    It takes real variables and one objective, and tensors go in and out. It keeps no history, so its memory is
    constant. Its state is a module's buffers, so `state_dict`, `load_state_dict` and `to` work, and a round compiles
    with `torch.compile(fullgraph=True)`.

    Args:
        bounds: As in `minimize`, or with a first axis of runs. None, or an open side, needs `x0`.
        runs: The number of problems.
        batch_size: The points of each run in a round, at least 4. From 2 d + 8 on, a round measures a whole gradient.
        x0: The start, (d,) or (runs, d); by default the centre of the box. It is the first point of the first round.
        sigma0: The first spread about `x0`: a number, (d,), (runs, 1) or (runs, d). By default a tenth of the box.
        seed: Repeats the runs. If None, one is drawn.
        device: Where the search runs; by default that of `bounds`, or else of `x0`.
        dtype: Of points and values, float32 or float64; by default that of `bounds`, or else of `x0`, or else float64.
        jac: True if each `tell` comes with gradients. Each point of a round is then a descent, so one point is enough.

    Raises:
        ValueError: An argument is not valid. The message names the fix.
        MemoryError: A round would not fit in memory.

    Examples:
        >>> import torch
        >>> import basso_torch as bt
        >>> goals = torch.tensor([[-0.5, 0.2], [0.1, 0.7], [0.4, -0.3]])
        >>> solver = bt.BatchOptimizer(torch.tensor([[-1.0, -1.0], [1.0, 1.0]]), runs=3, batch_size=32, seed=0)
        >>> for _ in range(6):
        ...     x = solver.ask()
        ...     solver.tell((x - goals[:, None]).square().sum(-1))
        >>> torch.allclose(solver.x, goals, atol=1e-4)
        True
    """

    _buffers: dict[str, Tensor]  # type: ignore[assignment]

    @listing_options
    def __init__(
        self,
        bounds: Any,
        runs: int,
        batch_size: int,
        *,
        x0: Any = None,
        sigma0: Any = None,
        seed: int | np.random.Generator | None = None,
        device: Any = None,
        dtype: Any = None,
        jac: bool = False,
    ) -> None:
        super().__init__()
        self.runs = whole_number("runs", runs)
        one_of("jac", jac, (True, False))
        self.jac = bool(jac)
        self.batch_size = whole_number("batch_size", batch_size, least=1 if jac else design.LEAST_WIDTH)
        self.seed = seed_from("seed", seed)
        self._asked = False
        self._round: tuple[Tensor, Tensor] | None = None  # The points that are out, and their plan.
        with torch.inference_mode(False):
            problem = read_lockstep(bounds, x0, sigma0, device, dtype, self.runs, self.batch_size, self.jac)
            start = problem.start
            self.dim = start.shape[1]
            self._local = problem.local
            subregions = self.batch_size if jac else self._design(start)
            keys = Streams.from_seeds([self.seed]).fork(np.zeros(self.runs, np.int64)).view(np.int64)
            key = upload(keys, start.device)
            box = folding(problem.low, problem.high, start, problem.spread)
            search = loop.begin(self._model(box), box, start, subregions, scatter(self._local), key, start.dtype)
            fixed = {"lows": problem.low, "highs": problem.high, "spread": problem.spread}
            for name, tensor in (fixed | self._fresh(box, search, start)).items():
                self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    @property
    def x(self) -> Tensor:
        """The best point of each run since its last restart, (runs, d). Until a value is finite, it is the start."""
        return self._buffers["best_x"].clone()

    @property
    def fun(self) -> Tensor:
        """The value of `x`, (runs,), or inf."""
        return self._buffers["best_value"].clone()

    def ask(self) -> Tensor:
        """Hand out the next round. Until that is told, asking again gives the same points.

        Returns:
            The points (runs, batch_size, d). They are yours to change.

        Examples:
            >>> import basso_torch as bt
            >>> bt.BatchOptimizer([(0, 1)] * 3, runs=5, batch_size=16).ask().shape
            torch.Size([5, 16, 3])
        """
        self._round = self._planned()
        self._asked = True
        return self._round[0].clone()

    def tell(self, values: Tensor, jac: Tensor | None = None) -> None:
        """Take the values of the last round.

        Args:
            values: (runs, batch_size), in the dtype and on the device of the points. NaN and inf mark failures.
            jac: With `jac=True`, their gradients (runs, batch_size, d), likewise.

        Raises:
            RuntimeError: No round is out.
            TypeError: An argument is no tensor.
            ValueError: Its shape, dtype or device is wrong, or `jac` was not expected. Nothing changes then.

        Examples:
            >>> import basso_torch as bt
            >>> solver = bt.BatchOptimizer([(0, 1)], runs=2, batch_size=8)
            >>> solver.tell(solver.ask().sum(-1))
            >>> (solver.fun < 0.5).tolist()
            [True, True]
        """
        if not self._asked:
            raise RuntimeError("tell has no round to answer; call ask before each tell, and again after a restart.")
        best_x = self._buffers["best_x"]
        best_value = self._buffers["best_value"]
        check_tensor("values", values, [(self.runs, self.batch_size)], best_x.dtype, best_x.device)
        if self.jac:
            check_tensor("jac", jac, [(self.runs, self.batch_size, self.dim)], best_x.dtype, best_x.device)
        elif jac is not None:
            raise ValueError("jac was not expected; make the BatchOptimizer with jac=True.")
        values = values.detach().nan_to_num(torch.inf, torch.inf, torch.inf)
        points, plan = self._planned()
        model = self._model(self._box())
        with self._own_modes():
            told = values if jac is None else Told(values[..., None], model.by_u(jac.detach()[:, :, None]))
            search, news = loop.tell(model, self._search(), plan, told)
            curvature = loop.lowest_curvature(model, search, self._curvature())
            ended = loop.ending(model.habits, search, news)
            # To branch none changes nothing. Only an uncompiled round on the CPU can see that for free.
            if torch.compiler.is_compiling() or not ended.is_cpu or ended.any():
                search, _ = loop.branch(model, self._box(), search, ended)
        lowest, place = values.min(1)
        found = points.gather(1, place[:, None, None].expand(-1, 1, self.dim))[:, 0]
        best_x = torch.where((lowest < best_value)[:, None], found, best_x)
        self._store({**search.named(), **_named(curvature), "best_x": best_x, "best_value": best_value.minimum(lowest)})

    def restart(self, x0: Tensor | None = None, runs: Tensor | None = None) -> None:
        """Begin again for a changed objective: forget the values, and keep what is known of the curvature.

        A round that is out is dropped.

        Args:
            x0: The new starts, (runs, d) or (d,); by default `x`. They are moved into the box, and where one is not
                finite, `x` stands in for it.
            runs: A boolean mask (runs,) of those that begin again; by default all.

        Raises:
            TypeError: An argument is no tensor.
            ValueError: Its shape, dtype or device is wrong. Nothing changes then.

        Examples:
            >>> import torch
            >>> import basso_torch as bt
            >>> solver = bt.BatchOptimizer([(0, 1)], runs=2, batch_size=8)
            >>> solver.tell(solver.ask().sum(-1))
            >>> solver.restart(solver.x, runs=torch.tensor([True, False]))
            >>> solver.fun.isinf().tolist()
            [True, False]
        """
        buffers = self._buffers
        start = buffers["best_x"]
        if runs is not None:
            check_tensor("runs", runs, [(self.runs,)], torch.bool, start.device)
        if x0 is not None:
            check_tensor("x0", x0, [(self.runs, self.dim), (self.dim,)], start.dtype, start.device)
            start = torch.where(x0.isfinite(), x0.detach(), start)
        start = start.clamp(buffers["lows"], buffers["highs"])
        box = folding(buffers["lows"], buffers["highs"], start, buffers["spread"])
        search = loop.restart(self._model(box), box, self._search(), self._curvature(), start, scatter(self._local))
        new = self._fresh(box, search, start)
        if runs is not None:
            new = {name: loop.where(runs, tensor, buffers[name]) for name, tensor in new.items()}
        self._store(new)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.batch_size, self._asked, self._local], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        _, self._asked, self._local = map(bool, state.tolist())
        self._round = None

    def extra_repr(self) -> str:
        return f"runs={self.runs}, batch_size={self.batch_size}, d={self.dim}" + ", jac=True" * self.jac

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *more: Any) -> None:
        """Refuse the state of another problem whole, where a module would load the parts that fit."""
        for name, own in self.state_dict(prefix=prefix).items():
            found = getattr(state.get(name), "shape", None)
            if found != own.shape:
                raise ValueError(
                    f"state_dict has {'no tensor' if found is None else f'the shape {tuple(found)}'} for {name!r}, "
                    f"not {tuple(own.shape)}; pass the state of a BatchOptimizer with {self.extra_repr()}."
                )
        if (size := int(state[f"{prefix}_extra_state"][0])) != self.batch_size:
            raise ValueError(f"state_dict is for batch_size={brief(size)}; make the BatchOptimizer with that size.")
        super()._load_from_state_dict(state, prefix, *more)

    def _apply(self, *arguments: Any, **options: Any) -> "BatchOptimizer":
        self._round = None  # It is planned again where the buffers go.
        super()._apply(*arguments, **options)
        return self

    def _planned(self) -> tuple[Tensor, Tensor]:
        if self._round is not None:
            return self._round
        lows = self._buffers["lows"]
        if lows.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype={lows.dtype} is not supported; keep a BatchOptimizer in float32 or float64.")
        with self._own_modes():
            points, plan = loop.ask(self._model(self._box()), self._box(), self._search())
            return points.clamp_(lows[:, None], self._buffers["highs"][:, None]), plan

    def _store(self, tensors: Mapping[str, Tensor]) -> None:
        """Write in place, so that a compiled round finds its state where it left it."""
        for name, tensor in tensors.items():
            self._buffers[name].copy_(tensor)
        self._round = None
        self._asked = False

    def _design(self, like: Tensor) -> int:
        """Share a round out among subregions, and return their number."""
        others = design.others_in(self.dim, self.batch_size)
        self._groups = design.groups(self.dim, self.batch_size, others)
        pairs = max(group.pairs for group in self._groups)
        for name, table in design.tables(self.dim, pairs, like.dtype, like.device)._asdict().items():
            self.register_buffer(name, table, persistent=False)
        return 1 + others

    def _model(self, box: Folding) -> Any:
        if self.jac:
            return Descent(box, box.scale > 0, torch.finfo(box.scale.dtype).eps, self._local)
        return Quadratic(self._groups, design.Tables(*[self._buffers[name] for name in design.Tables._fields]))

    def _box(self) -> Folding:
        return Folding(*[self._buffers[name] for name in Folding._fields])

    def _search(self) -> loop.Search:
        return loop.assembled(self._buffers, Descents if self.jac else Quadratics)

    def _curvature(self) -> Any:
        kind: Any = Memory if self.jac else Curvature
        return kind(*[self._buffers[f"kept_{name}"] for name in kind._fields])

    def _fresh(self, box: Folding, search: loop.Search, start: Tensor) -> dict[str, Tensor]:
        """Return the buffers of runs that have no value yet."""
        best = {"best_x": start, "best_value": torch.full_like(start[:, 0], torch.inf)}
        return {**box._asdict(), **search.named(), **_named(loop.lowest_curvature(self._model(box), search)), **best}

    def _own_modes(self) -> AbstractContextManager[Any]:
        """Leave the caller's autocast. Inference mode makes small operators a quarter quicker."""
        kind = "cuda" if self._buffers["lows"].is_cuda else "cpu"
        exact = torch.autocast(kind, enabled=False)
        return exact if torch.compiler.is_compiling() else _in_inference_mode(exact)


@contextmanager
def _in_inference_mode(other: AbstractContextManager[Any]) -> Iterator[None]:
    with other, torch.inference_mode():
        yield


def _named(curvature: Any) -> dict[str, Tensor]:
    return {f"kept_{name}": curvature[place] for place, name in enumerate(type(curvature)._fields)}

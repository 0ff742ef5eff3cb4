"""What a checkpoint holds: a session's contents, and the session that goes on from them."""

import json
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from basso_torch.arrays import Array, synchronize, to_host, under
from basso_torch.checkpoint.migration import migrated
from basso_torch.checkpoint.store import CheckpointError, Contents, Store
from basso_torch.inputs.arguments import brief, point_dtype, search_device
from basso_torch.inputs.bounds import called
from basso_torch.inputs.choice import Choice, NotStored, from_json, same_options
from basso_torch.inputs.constraints import Constraints
from basso_torch.inputs.domain import Domain
from basso_torch.inputs.goal import Goal
from basso_torch.inputs.layout import Layout
from basso_torch.runtime.outside import Outside
from basso_torch.runtime.patience import Patience
from basso_torch.runtime.session import Session
from basso_torch.variants import Variant, name_of, resolve
from basso_torch.version import __version__

PathLike = str | os.PathLike[str]
_WORD = 8  # Bytes. Each array of the working state starts on a multiple of it.


def snapshot(session: Session) -> Contents:
    """Copy what a save needs, so that the run can go on while it is written. Points never change, so are shared."""
    domain = session.domain
    engine = session.engine
    with session.exclusive:
        synchronize(domain.device)
        paid = {name: array if name == "points" else _copy(array) for name, array in engine.paid_state().items()}
        working = {name: _copy(array) for name, array in engine.working_state().items()}
        given = {"low": domain.low, "high": domain.high, "integer": domain.integer, "budget": session.budget.copy()}
        spread = session.goal.spread
        patience = session.progress.patience
        outside = session.outside
        given |= {"spread": np.zeros(0) if spread is None else spread, "progress": session.progress.marks.copy()}
        given["began"] = session.progress.began.copy()
        given["left_out"] = session.reader.blanks.marks.copy()
        given["region"] = np.zeros(0) if domain.region is None else domain.region
        header = {
            "shape": domain.shape,
            "version": __version__,
            "variant": name_of(session.variant),
            "seeds": session.seeds,
            "dtype": str(domain.dtype).removeprefix("torch."),
            "tensors": domain.tensor_device is not None,
            "parameters": None if domain.layout is None else domain.layout.describe(),
            "labels": {"bounds": domain.labels if domain.layout is None else None, **session.labels},
            "goal": session.goal.describe(),
            "outside": _retired(session),
            "outside_causes": [] if outside is None else outside.outcome.error.tolist(),
            "keep": session.keep,
            "patience": patience and [patience.evaluations, patience.tol],
            "width": session.progress.width,
            "warned_of_noise": session.warned_of_noise,
            "search": {
                "revision": engine.search.revision,
                "layout": engine.layout,
                "shapes": {name: [array.dtype.str, array.shape] for name, array in working.items()},
            },
        }
        settled = int(session.ledger.size.min())
        edition = session.ledger.edition
    packed = b"".join(array.tobytes() + bytes(-array.nbytes % _WORD) for array in working.values())
    known = session.goal.constraints
    if outside is not None:
        columns = outside.arrays() | outside.outcome.columns()
        given |= {f"outside.{name}": array for name, array in columns.items() if name != "error"}
    given |= {"strict": np.zeros(0, bool) if known is None else known.strict}
    given |= {"linear": _linear(session), "search": np.frombuffer(packed, np.int64)[None]}
    return Contents(header, given | paid, settled, edition=edition)


class Checkpoint:
    def __init__(self, path: PathLike, scratch: bool = False) -> None:
        """A `scratch` one only bounds what an interruption loses, so a run that is short or ends well writes none."""
        self.scratch = scratch
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint={brief(path)} is not a path; pass a file name such as 'run.basso'.")
        self.store = Store(path, append_only=("points",))
        self.path = self.store.path

    def save(self, session: Session) -> None:
        self.store.write(snapshot(session))
        session.engine.search.check_saved()

    def claim(self, session: Session) -> None:
        """Make sure that the file can be written, without waiting for the disk."""
        if not self.path.exists():
            self.store.write(snapshot(session), sync=False)
        elif not (os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)):
            raise self.store.write_failure("it is read-only")

    def load(self, device: Any, variant: str | Variant | None, bounds: Any, constraints: Any) -> Session:
        """Open the file on its own terms. Only what is code has to be passed again."""
        contents = self._read()
        header = contents.header
        arrays = contents.arrays
        where = search_device(device)
        if variant is None and header["variant"] is None:
            raise self._refusal("was made with a custom Variant; pass it as variant=")
        try:
            layout = Layout.parse(bounds) or (header["parameters"] and Layout.from_description(header["parameters"]))
        except NotStored as option:
            raise self._refusal(f"has the object {option} among its choices; pass its space as bounds=") from None
        labels = layout.labels if layout else _tuple(header["labels"]["bounds"])
        kinds = point_dtype(header["dtype"]), where, where if header["tensors"] else None
        domain = Domain(
            arrays["low"], arrays["high"], arrays["integer"], *kinds, layout, labels, _tuple(header["shape"])
        )
        domain = _with_region(domain, arrays)

        known = Constraints.parse(constraints, domain)
        if header["goal"]["nonlinear"] and known is None:
            raise self._refusal("was made with nonlinear constraints; pass all its constraints as constraints=")
        if known is None and len(arrays["linear"]):
            known = Constraints(arrays["linear"], arrays["strict"])
        goal = Goal.restored(header["goal"], known, arrays["spread"] if len(arrays["spread"]) else None)
        patience = header["patience"] and Patience(*header["patience"])
        session = Session(
            domain, goal, resolve(variant or header["variant"]), header["seeds"], header["keep"], patience
        )
        session.budget = arrays["budget"]
        return self._restore(contents, session)

    def resume(self, fresh: Session, seeds_given: bool) -> Session:
        """Open the file in place of `fresh`, which says what the caller expects and sets the budget."""
        contents = self._read()
        seeds = contents.header["seeds"]
        self._expect("a number of runs of", len(seeds), len(fresh.seeds))
        if seeds_given:
            self._expect("seed", seeds, fresh.seeds)
        domain = _with_region(fresh.domain, contents.arrays)
        goal = fresh.goal
        if domain.guessed is not None and goal.spread is not None and contents.arrays["spread"].size:
            # The run may have corrected these guesses.
            spread = np.where(domain.guessed[:, domain.searched], contents.arrays["spread"], goal.spread)
            goal = replace(goal, spread=spread)
        return self._restore(contents, fresh.like(domain, goal, seeds))

    def _read(self) -> Contents:
        """An option that the file lacks has its default, so a new one needs no migration."""
        contents = migrated(self.store.read())
        defaults = Goal().describe()
        for name in contents.header["goal"].keys() - defaults.keys():
            raise self._refusal(f"has the option {name}, which this version lacks; open it with a later one")
        return replace(contents, header=contents.header | {"goal": defaults | contents.header["goal"]})

    def _restore(self, contents: Contents, session: Session) -> Session:
        self._check(contents, session)
        header = contents.header
        engine = session.engine
        search = header["search"]
        same = search["revision"] == engine.search.revision and search["layout"] == engine.layout
        with session.exclusive:
            try:
                working = _unpacked(contents.arrays["search"], search["shapes"]) if same else None
            except (ValueError, OverflowError, TypeError) as error:
                raise self._refusal(f"is damaged ({error}); restore a copy, or remove it to start again") from error
            if outside := under("outside", contents.arrays):
                outside["error"] = np.array(header["outside_causes"], object)
                session.set_aside(Outside.restored(_with_retired(session.domain.layout, header["outside"]), outside))
            changed = engine.resume(contents.arrays, working)
            session.reader.blanks.marks = contents.arrays["left_out"]
            session.reader.blanks.known = session.ledger.best.row >= 0
            progress = session.progress
            wanted = progress.patience
            progress.width = header["width"]
            progress.began = contents.arrays["began"]
            progress.patience = None if changed else header["patience"] and Patience(*header["patience"])
            if contents.arrays["progress"].size:
                progress.marks = contents.arrays["progress"]
            progress.change(wanted)
        session.labels |= {name: _tuple(header["labels"][name]) for name in session.labels}
        session.resumed = True
        session.warned_of_noise = header["warned_of_noise"]
        if changed:
            warnings.warn(
                f"The constraints judge the points of {self.path} otherwise than before. "
                "All evaluations are kept and judged anew, and the search restarts from them.",
                stacklevel=5,
            )
        elif not same:
            warnings.warn(
                f"The checkpoint {self.path} is from another revision of the search (version {header['version']}). "
                f"All {session.ledger.told.sum()} evaluations are kept, and the search restarts from them.",
                stacklevel=5,
            )
        return session

    def _check(self, contents: Contents, session: Session) -> None:
        header = contents.header
        arrays = contents.arrays
        domain = session.domain
        self._expect("other bounds, with a number of variables of", arrays["low"].shape[1], domain.variables)
        described = [] if domain.layout is None else domain.layout.describe()
        self._expect(
            "parameters named", [p["name"] for p in header["parameters"] or []], [p["name"] for p in described]
        )
        for old, new in zip(header["parameters"] or [], described, strict=True):
            old = {"when": {}} | old
            for key in (key for key in old if key in new):
                if key != "options" or not same_options(old[key], new[key]):
                    self._expect(
                        f"other bounds: {old['name']!r} with {key}", json.dumps(old[key]), json.dumps(new[key])
                    )
        saved = np.stack([arrays["low"], arrays["high"]], -1)
        given = np.stack([domain.low, domain.high], -1)
        for run, variable in np.argwhere((saved != given).any(-1))[: domain.layout is None]:
            what = f"other bounds: {called(variable, domain.labels)} in"
            self._expect(what, saved[run, variable].tolist(), given[run, variable].tolist())
        if header["labels"]["bounds"] and domain.labels:
            self._expect("variables labelled", header["labels"]["bounds"], list(domain.labels))
        self._expect("integrality", arrays["integer"].tolist(), domain.integer.tolist())
        self._expect("dtype", point_dtype(header["dtype"]), domain.dtype)
        self._expect("variant", header["variant"] or "custom", name_of(session.variant) or "custom")
        # The tolerance only judges points, so it may change.
        for name, value in replace(session.goal, constraint_tol=header["goal"]["constraint_tol"]).describe().items():
            self._expect(
                "a number of nonlinear constraints of" if name == "nonlinear" else name, header["goal"][name], value
            )
        if not np.array_equal(arrays["linear"], _linear(session)):
            self._expect("linear constraints", arrays["linear"].tolist(), _linear(session).tolist())

    def _expect(self, what: str, saved: Any, given: Any) -> None:
        if saved != given:
            raise self._refusal(
                f"was made for {what} {brief(saved)}, not {brief(given)}; "
                "pass what it was made for, or choose another path. To change the problem and keep its evaluations, "
                "call Optimizer.load(path).revised(bounds), and save that"
            )

    def _refusal(self, fault: str) -> CheckpointError:
        return CheckpointError(f"The checkpoint {self.path} {fault}.")


def _with_region(domain: Domain, arrays: Mapping[str, Array]) -> Domain:
    """The stored partition lies in the region of the first start, whatever start is passed now."""
    fits = arrays["region"].shape == (2, *domain.low.shape) and np.array_equal(arrays["low"], domain.low)
    return replace(domain, region=arrays["region"] if fits else None)


def _retired(session: Session) -> dict[str, list[Any]]:
    """Return the options that only evaluations outside the problem have."""
    if session.outside is None or session.outside.layout is None or session.domain.layout is None:
        return {}
    pairs = zip(session.outside.layout.parts, session.domain.layout.parameters, strict=True)
    return {
        name: wider.describe()["options"][len(own.options) :]
        for (name, wider, _), own in pairs
        if isinstance(wider, Choice) and isinstance(own, Choice)
    }


def _with_retired(layout: Layout | None, retired: dict[str, list[Any]]) -> Layout | None:
    """An object that is no longer an option comes back as its text."""

    def option(stored: Any) -> Any:
        try:
            return from_json(stored)
        except NotStored:
            return f"{stored.get('text', stored)} #{stored.get('digest', '')}"

    if layout is None:
        return None
    parameters = (
        replace(each, options=(*each.options, *map(option, retired.get(name, ()))))
        if isinstance(each, Choice)
        else each
        for name, each, _ in layout.parts
    )
    return Layout(tuple(parameters), layout.names)


def _linear(session: Session) -> Array:
    known = session.goal.constraints
    return np.zeros((0, session.domain.variables + 2)) if known is None else known.linear


def _copy(array: Array | Tensor) -> Array:
    return (to_host(array) if isinstance(array, Tensor) else array).copy()


def _tuple(labels: list[Any] | None) -> tuple[Any, ...] | None:
    return None if labels is None else tuple(labels)


def _unpacked(words: Array, shapes: dict[str, Any]) -> dict[str, Array]:
    packed = words.tobytes()
    arrays = {}
    start = 0
    for name, (dtype, shape) in shapes.items():
        array = arrays[name] = np.frombuffer(packed, dtype, math.prod(shape), start).reshape(shape).copy()
        start += array.nbytes + -array.nbytes % _WORD
    return arrays

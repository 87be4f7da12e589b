"""The run loop: any equation, from its start or from where it broke off, into a file or into memory."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from parswsh.arrays import Complexes
from parswsh.errors import BlowUpError, InputError
from parswsh.evolution.adaptive import Adaptive
from parswsh.evolution.chebyshev import Chebyshev
from parswsh.evolution.equation import Equation
from parswsh.evolution.output import claimed, continued, earlier_result, is_whole
from parswsh.evolution.pace import Pace
from parswsh.evolution.progress import Reporter
from parswsh.evolution.rk4 import RungeKutta
from parswsh.evolution.schedule import Schedule
from parswsh.evolution.stepper import TALLIES, Position, Stepper
from parswsh.evolution.stopping import WALL_TIME, Alarm, Watch
from parswsh.evolution.truncation import LeakGauge
from parswsh.storage.contents import Checkpoint, Contents, Snapshot
from parswsh.storage.result import Result
from parswsh.storage.stores import create_store, reopen_store
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.engine.reuse import relaid
from parswsh.transform.field import Field


@dataclass(frozen=True)
class Options:
    """Where the result goes, and what goes on beside the run. None of this changes the answer."""

    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    save_every: float | None = None
    alarm: Alarm = field(default_factory=Alarm)
    #: Called as callback(t, *fields) at each snapshot.
    callback: Callable[..., object] | None = None


def planned(contents: Contents, schedule: Schedule) -> Contents:
    """An equation's own contents, with the times of a schedule and with what the loop records of every run."""
    times = contents.times if len(contents.times) else schedule.snapshot_times
    return replace(
        contents,
        times=times,
        steps=np.floor(schedule.steps_to(times)).astype(np.int64) if schedule.steps else None,
        series_times=contents.series_times if len(contents.series_times) else schedule.series_times,
        numbers=tuple(dict.fromkeys(("step", "evaluations", "time_error", "truncation_error", *contents.numbers))),
        tallies=("evaluations", "witness", *TALLIES),
    )


def run(
    equation: Equation,
    schedule: Schedule,
    contents: Contents,
    check_same: Callable[[Result], None],
    options: Options,
    reporter: Reporter,
    announce: Callable[[], None],
) -> tuple[Result, bool]:
    """Collective. Returns the result, which is unfinished if the alarm stopped the run, and whether anything ran.

    `check_same` refuses a stored result that this run cannot continue. `announce` is called once nothing is refused.
    """
    team, path = equation.team, options.output
    if options.overwrite and options.resume:
        raise InputError("--overwrite and --resume contradict each other: give one of them")
    with claimed(path, team, reporter.warn), np.errstate(all="ignore"):  # the watch reports a blow-up, once
        if earlier := earlier_result(path, contents, team, options.overwrite, options.resume):
            check_same(earlier)
            if earlier.planned_times[-1] >= schedule.end and is_whole(earlier):
                reporter.say(f"{path} is finished already: there is nothing to do.")
                return earlier, False
            contents = planned(continued(earlier, contents), schedule)
        under_way = _Run(equation, schedule, contents, options, reporter, resuming=earlier is not None)
        announce()
        return under_way.finish(), True


class _Run:
    """A run under way: it steps from one moment that is to be recorded to the next, and watches as it goes."""

    def __init__(
        self,
        equation: Equation,
        schedule: Schedule,
        contents: Contents,
        options: Options,
        reporter: Reporter,
        resuming: bool,
    ) -> None:
        self._equation, self._schedule, self._contents = equation, schedule, contents
        self._options, self._reporter, self._team = options, reporter, equation.team
        team, path, layouts = equation.team, options.output, equation.layouts
        if resuming and path:
            self._store = reopen_store(path, contents, team, layouts, reporter.warn, equation.fixed_maps())
            saved = self._store.latest()
            self._position = self._restored(saved) if saved else self._initial()
        else:
            self._position = self._initial()  # first, so that bad initial data leave no file
            self._store = create_store(path, contents, team, layouts, equation.fixed_maps())
        self._resuming, self._first_step = resuming, self._position.step
        #: The right-hand sides behind the position. Those of a step that a stop drops are spent again on resuming.
        self._spent = equation.evaluations
        pace = Pace(equation.timeline, schedule.max_step)
        self._stepper = _stepper(equation, schedule, pace, self._position)
        self._gauge = LeakGauge(equation, schedule, pace, self._position)
        self._watch = Watch(team, options.alarm, options.save_every)

    def _initial(self) -> Position:
        state, error = self._equation.initial_state()
        position = Position(self._schedule.start, state, cut_error=error)
        self._equation.rate(position.t, state, np.empty_like(state))  # a rate that cannot work is refused here
        return position

    def _restored(self, saved: Checkpoint) -> Position:
        spent = saved.tallies["evaluations"]
        self._equation.evaluations = round(4 * saved.tallies["step"] if np.isnan(spent) else spent)
        self._equation.check_witness(saved.time, saved.tallies["witness"])
        return Position.restored(saved.time, self._equation.as_state(saved.state), saved.tallies)

    def finish(self) -> Result:
        position, reporter = self._position, self._reporter
        if self._resuming:
            reporter.say(f"resuming {self._options.output} from t = {position.t:.6g}, at step {position.step}")
        try:
            stop = self._evolve()
        except (BlowUpError, InputError) as error:  # all ranks raise these together
            kept = len(self._store.close())
            where = f" {self._options.output} keeps its {kept} earlier snapshot(s)." if self._options.output else ""
            raise type(error)(f"{error}{where}") from error.__cause__
        if stop:
            of = f" of {self._schedule.steps}" if self._schedule.steps else ""
            reporter.say(
                f"stopped by {stop} at step {position.step}{of}, t = {position.t:.6g}. Continue with --resume."
            )
        return self._store.close()

    def _moments(self) -> Iterator[tuple[float, bool]]:
        """The times still to be recorded, in order, each with whether it is a snapshot's or the series'."""
        snapshots, series = self._contents.times, self._contents.series_times
        while (done := self._store.complete) < len(snapshots):
            entry = self._store.series_complete
            # The first snapshot comes before the series, which refers to it, and the last one closes the run.
            if entry < len(series) and series[entry] <= snapshots[done] and done > 0:
                yield float(series[entry]), False
            else:
                yield float(snapshots[done]), True

    def _evolve(self) -> str | None:
        """Returns why it stopped early, if it did."""
        position, times = self._position, self._contents.times
        self._show_progress()
        self._gauge.follow(position, [position.state])
        for t, is_snapshot in self._moments():
            settle, self._spent = t == times[self._store.complete], self._equation.evaluations
            with contextlib.closing(self._stepper.advance(position, t, settle)) as work:
                for states in work:
                    if states:
                        self._gauge.follow(position, states, now=settle and position.t == t)
                        self._spent = self._equation.evaluations
                    if self._watch.is_due() and (stop := self._poll()):
                        return stop
            state, time_error = self._stepper.state_at(position, t)
            if is_snapshot:
                self._snapshot(t, state, time_error)
            else:
                self._store.record(self._equation.measure(t, state, self._first_fields))
        self._show_progress()
        return None

    def _poll(self) -> str | None:
        """Confers with the other ranks, and saves if it is time to. Returns why to stop, if there is a reason."""
        position = self._position
        verdict = self._watch.poll(position.state)
        if not verdict.finite:
            raise self._blow_up()
        self._show_progress()
        # A job that is submitted again and again must get somewhere, however short its time.
        too_soon = verdict.stop == WALL_TIME and position.step == self._first_step
        stop = None if too_soon or position.t >= self._schedule.end else verdict.stop
        if stop or verdict.save:
            with self._watch.saving():
                self._save()
        return stop

    def _show_progress(self) -> None:
        position, schedule = self._position, self._schedule
        of = f"/{schedule.steps}" if schedule.steps else ""
        share = (position.t - schedule.start) / schedule.span
        self._reporter.progress(share, f"step {position.step}{of}  t = {position.t:.4g}")

    @property
    def _tallies(self) -> dict[str, float]:
        witness = self._equation.witness(self._position.t)
        return {"evaluations": self._spent, "witness": witness, **self._position.tallies}

    def _save(self) -> None:
        state = self._equation.as_fields(self._position.state)
        self._store.save(Checkpoint(self._position.t, state, self._tallies))

    @cached_property
    def _first_fields(self) -> list[Complexes]:
        return self._store.first_fields()

    def _snapshot(self, t: float, state: Complexes, time_error: float) -> None:
        position, equation = self._position, self._equation
        self._gauge.follow(position, [position.state], now=True)
        is_state = equation.stores_state and t == position.t
        if not is_state:
            self._save()
        seen = equation.observe(t, state)
        if not np.isfinite(sum(seen.numbers.values()) + self._team.sum(state.sum())):
            raise self._blow_up()
        self._spent = equation.evaluations
        numbers = {
            "step": position.step,
            "evaluations": equation.evaluations,
            "time_error": time_error,
            "truncation_error": position.cut_error + position.leaked + seen.cut,
        }
        with self._watch.saving():
            self._store.append(
                Snapshot(t, seen.fields, numbers | dict(seen.numbers), seen.maps, self._tallies if is_state else None)
            )
        if self._options.callback:
            with np.errstate(all="warn", under="ignore"):
                self._options.callback(t, *self._as_fields(seen.fields))

    def _as_fields(self, parts: Sequence[Complexes]) -> Iterator[Field]:
        for part, spec, layout in zip(parts, self._contents.fields, self._equation.layouts, strict=True):
            usual = layout_for(spec.lmax2, self._team.size)
            yield Field(relaid(part, self._team, layout, usual), spec.spin2, spec.lmax2, self._team)

    def _blow_up(self) -> BlowUpError:
        position, schedule = self._position, self._schedule
        enough = max(2 * (schedule.steps or 0), int(4 * schedule.span * self._equation.frequency))
        remedy = f"Use more steps ({enough} or more), or a tolerance." if schedule.steps else "End the run sooner."
        return BlowUpError(
            f"the solution blew up: it is not finite by step {position.step} (t = {position.t:.6g}). {remedy}"
        )


def _stepper(equation: Equation, schedule: Schedule, pace: Pace, position: Position) -> Stepper:
    if schedule.steps:
        return RungeKutta(equation, schedule, pace, len(position.state))
    if equation.stationary:
        return Chebyshev(equation, schedule)
    return Adaptive(equation, schedule, pace)

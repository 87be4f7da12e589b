"""The run loop: any equation, from its start or from where it broke off, into a file or into memory."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parswsh.arrays import Complexes
from parswsh.errors import BlowUpError, InputError
from parswsh.evolution.equation import Checksummed, Equation
from parswsh.evolution.job.forecast import Forecast
from parswsh.evolution.job.output import claimed, continued, earlier_result, is_whole
from parswsh.evolution.job.progress import Reporter
from parswsh.evolution.job.stopping import Alarm, Watch
from parswsh.evolution.pace import Pace
from parswsh.evolution.position import Position, Tallies
from parswsh.evolution.schedule import Schedule
from parswsh.evolution.steppers.choice import STEPPERS, stepper_for
from parswsh.evolution.summary import worst
from parswsh.evolution.truncation import Leakage, LeakGauge
from parswsh.storage.contents import Checkpoint, Contents, Snapshot
from parswsh.storage.result import StoredResult
from parswsh.storage.stores import create_store, reopen_store
from parswsh.transform.engine.plan import layout_for
from parswsh.transform.engine.reuse import relaid
from parswsh.transform.field import Field

#: What every snapshot has, beside the equation's own numbers.
_NUMBERS = ("step", "evaluations", "time_error", "truncation_error")
#: The file's name for the checksum of the rate.
_RATE_CHECKSUM = "witness"
_STEPPERS_TALLIES = tuple(dict.fromkeys(name for stepper in STEPPERS for name in stepper.TALLIES))
_TALLIES = ("evaluations", _RATE_CHECKSUM, *Position.names(), *_STEPPERS_TALLIES, *Leakage.names())

#: Reasons to stop, beside the alarm's.
_CALLBACK = "the callback"
_ERROR_CEILING = "its truncation error"


@dataclass(frozen=True)
class Options:
    """Where the result goes, and what goes on beside the run. None of this changes the answer."""

    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    save_every: float | None = None
    alarm: Alarm = field(default_factory=Alarm)
    #: Called as callback(t, *fields) at each snapshot. It may raise StopIteration, which ends the run there.
    callback: Callable[..., object] | None = None
    #: The run is abandoned, unfinished and without a word, once its truncation error exceeds this.
    error_ceiling: float = math.inf

    def __post_init__(self) -> None:
        if self.overwrite and self.resume:
            raise InputError("--overwrite and --resume contradict each other: give one of them")


class RunOutcome(NamedTuple):
    """What came of a run."""

    #: It is unfinished if the run was stopped or abandoned.
    result: StoredResult
    #: False if the file was finished already.
    ran: bool
    #: The largest estimate that it met, between its snapshots too.
    truncation_error: float
    #: How much of the run was done.
    share: float
    #: Why the alarm or the callback stopped it, if one did.
    stop: str | None
    #: Whether its error passed the ceiling.
    abandoned: bool


def planned(contents: Contents, schedule: Schedule) -> Contents:
    """An equation's own contents, with the times of a schedule and with what the loop records of every run."""
    times = contents.times if len(contents.times) else schedule.snapshot_times
    return replace(
        contents,
        times=times,
        steps=np.floor(schedule.steps_to(times)).astype(np.int64) if schedule.steps else None,
        series_times=contents.series_times if len(contents.series_times) else schedule.series_times,
        numbers=tuple(dict.fromkeys((*_NUMBERS, *contents.numbers))),
        tallies=_TALLIES,
    )


def integrate(
    equation: Equation,
    schedule: Schedule,
    contents: Contents,
    check_same: Callable[[StoredResult], None],
    options: Options,
    reporter: Reporter,
    announce: Callable[[], None],
) -> RunOutcome:
    """Collective. Runs an equation to the end of its schedule, from the start or from where its file broke off.

    `check_same` refuses a stored result that this run cannot continue. `announce` is called once nothing is refused.
    """
    team = equation.team
    path = options.output
    with claimed(path, team, reporter.warn), np.errstate(all="ignore"):  # a blow-up is reported once, by the loop
        earlier = earlier_result(path, contents, team, options.overwrite, options.resume)
        if earlier is not None:
            check_same(earlier)
            if earlier.planned_times[-1] >= schedule.end and is_whole(earlier):
                reporter.say(f"{path} is finished already: there is nothing to do.")
                return RunOutcome(earlier, False, worst(earlier.truncation_error), 1.0, None, False)
            contents = planned(continued(earlier, contents), schedule)
        under_way = _Run(equation, schedule, contents, options, reporter, resuming=earlier is not None)
        announce()
        return under_way.finish()


def trial(
    equation: Equation, schedule: Schedule, contents: Contents, alarm: Alarm, give_up_above: float = math.inf
) -> RunOutcome:
    """Collective. A silent run in memory, which is abandoned once its truncation error exceeds `give_up_above`."""
    options = Options(alarm=alarm, error_ceiling=give_up_above)
    with np.errstate(all="ignore"):
        return _Run(equation, schedule, contents, options, Reporter(), resuming=False).finish()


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
        self._equation = equation
        self._schedule = schedule
        self._contents = contents
        self._options = options
        self._reporter = reporter
        self._resuming = resuming
        self._team = equation.team

        tallies = self._open()
        self._first_step = self._position.step
        #: The right-hand sides behind the position. Those of a step that a stop drops are spent again on resuming.
        self._spent = equation.evaluations
        self._worst_truncation = 0.0

        pace = Pace(equation.timeline, schedule.max_step)
        self._stepper = stepper_for(schedule, equation.stationary)(equation, schedule, pace, tallies)
        self._gauge = LeakGauge(equation, schedule, pace, tallies)
        self._forecast = Forecast(self._stepper, pace, reporter, self._position.t, self._spent)
        self._watch = Watch(
            self._team,
            options.alarm,
            reporter,
            options.save_every,
            save=self._save,
            progress=self._progress,
            inspect=self._inspect,
        )

    def _open(self) -> Tallies:
        """Opens the store and finds the position. Returns the tallies of its checkpoint, if it has one."""
        equation = self._equation
        path = self._options.output
        if not (self._resuming and path):
            self._position = self._initial()  # first, so that bad initial data leave no file
            self._store = create_store(path, self._contents, self._team, equation.layouts, equation.fixed_maps())
            return {}

        warn = self._reporter.warn
        self._store = reopen_store(path, self._contents, self._team, equation.layouts, warn, equation.fixed_maps())
        saved = self._store.latest()
        if saved is None:
            self._position = self._initial()
            return {}
        tallies = saved.tallies
        equation.evaluations = round(tallies["evaluations"])
        if isinstance(equation, Checksummed):
            equation.check_rate(saved.time, tallies[_RATE_CHECKSUM])
        self._position = Position.resumed(saved.time, equation.as_state(saved.state), tallies)
        return tallies

    def _initial(self) -> Position:
        state, error = self._equation.initial_state()
        position = Position(self._schedule.start, state, cut_error=error)
        self._equation.rate(position.t, state, np.empty_like(state))  # a rate that cannot work is refused here
        return position

    def finish(self) -> RunOutcome:
        """Runs to the end, or until something stops it."""
        position = self._position
        path = self._options.output
        if self._resuming:
            self._reporter.say(f"resuming {path} from t = {position.t:.6g}, at step {position.step}")
        try:
            stop = self._evolve()
        except (BlowUpError, InputError) as error:  # all ranks raise these together
            kept = len(self._store.close())
            where = f" {path} keeps its {kept} earlier snapshot(s)." if path else ""
            raise type(error)(f"{error}{where}") from error.__cause__
        if stop == _ERROR_CEILING:
            return RunOutcome(self._store.close(), True, self._worst_truncation, self._share, None, abandoned=True)
        if stop:
            of = f" of {self._schedule.steps}" if self._schedule.steps else ""
            advice = " Continue with --resume." if path else ""
            self._reporter.say(f"stopped by {stop} at step {position.step}{of}, t = {position.t:.6g}.{advice}")
        return RunOutcome(self._store.close(), True, self._worst_truncation, self._share, stop, abandoned=False)

    def _evolve(self) -> str | None:
        """Returns why it stopped early, if it did."""
        self._watch.show_progress()
        self._gauge.follow(self._position, [self._position.state])
        for t, is_snapshot in self._moments():
            stop = self._advance(t)
            if stop:
                return stop
            state, time_error = self._stepper.state_at(self._position, t)
            if not is_snapshot:
                self._store.record(self._equation.measure(t, state, self._first_fields))
                continue
            fields = self._snapshot(t, state, time_error)
            stop = self._call_back(t, fields) or self._check_ceiling()
            if stop and self._store.complete < len(self._contents.times):
                return stop
        self._watch.show_progress()
        return None

    def _moments(self) -> Iterator[tuple[float, bool]]:
        """The times still to be recorded, in order, each with whether it is a snapshot's or the series'."""
        snapshots = self._contents.times
        series = self._contents.series_times
        while self._store.complete < len(snapshots):
            next_snapshot = float(snapshots[self._store.complete])
            entry = self._store.series_complete
            # The first snapshot comes before the series, which refers to it, and the last one closes the run.
            if self._store.complete > 0 and entry < len(series) and series[entry] <= next_snapshot:
                yield float(series[entry]), False
            else:
                yield next_snapshot, True

    def _advance(self, t: float) -> str | None:
        """Steps on to t. Returns why it stopped on the way, if it did."""
        position = self._position
        for_snapshot = t == self._contents.times[self._store.complete]
        self._spent = self._equation.evaluations
        with contextlib.closing(self._stepper.advance(position, t, for_snapshot)) as work:
            for states in work:
                if states:
                    self._gauge.follow(position, states, now=for_snapshot and position.t == t)
                    self._spent = self._equation.evaluations
                stop = self._watch.check(gained=position.step > self._first_step) or self._check_ceiling()
                if stop and position.t < self._schedule.end:
                    return stop
        return None

    def _truncation_error(self) -> float:
        return (self._position.cut_error + self._gauge.record.leaked) * self._position.amplification

    def _check_ceiling(self) -> str | None:
        self._worst_truncation = max(self._worst_truncation, self._truncation_error())
        return _ERROR_CEILING if self._worst_truncation > self._options.error_ceiling else None

    @property
    def _share(self) -> float:
        """How much of the run is done."""
        return (self._position.t - self._schedule.start) / self._schedule.span

    def _progress(self) -> tuple[float, str]:
        of = f"/{self._schedule.steps}" if self._schedule.steps else ""
        return self._share, f"step {self._position.step}{of}  t = {self._position.t:.4g}"

    def _inspect(self) -> None:
        """Looks for a blow-up and for a crawl, whenever the ranks confer."""
        if not np.isfinite(self._team.sum(self._position.state.sum())):
            raise self._blow_up()
        self._forecast.update(self._position, self._spent)

    def _tallies(self) -> Tallies:
        tallies = dict.fromkeys(_TALLIES, 0.0)
        tallies["evaluations"] = self._spent
        if isinstance(self._equation, Checksummed):
            tallies[_RATE_CHECKSUM] = self._equation.rate_checksum(self._position.t)
        for record in (self._position, self._stepper.record, self._gauge.record):
            tallies |= record.tallies()
        return tallies

    def _save(self) -> None:
        if self._options.output:
            state = self._equation.as_fields(self._position.state)
            self._store.save(Checkpoint(self._position.t, state, self._tallies()))

    @cached_property
    def _first_fields(self) -> list[Complexes]:
        return self._store.first_fields()

    def _snapshot(self, t: float, state: Complexes, time_error: float) -> Sequence[Complexes]:
        """Stores the snapshot of a state, in such a way that the run could go on from it. Returns its fields."""
        position = self._position
        equation = self._equation
        self._gauge.follow(position, [position.state], now=True)
        seen = equation.observe(t, state)
        if not np.isfinite(sum(seen.numbers.values()) + self._team.sum(state.sum())):
            raise self._blow_up()
        self._spent = equation.evaluations
        position.amplification = seen.amplification
        truncation_error = self._truncation_error() + seen.cut
        self._worst_truncation = max(self._worst_truncation, truncation_error)
        numbers = {
            "step": position.step,
            "evaluations": equation.evaluations,
            "time_error": time_error * seen.amplification,
            "truncation_error": truncation_error,
            **seen.numbers,
        }
        is_state = equation.stores_state and t == position.t
        with self._watch.saving():
            if not is_state:
                self._save()
            self._store.append(Snapshot(t, seen.fields, numbers, seen.maps, self._tallies() if is_state else None))
        return seen.fields

    def _call_back(self, t: float, parts: Sequence[Complexes]) -> str | None:
        """Hands a snapshot to the user. If the callback raises StopIteration on any rank, all of them stop."""
        if not self._options.callback:
            return None
        fields = []
        for part, spec, layout in zip(parts, self._contents.fields, self._equation.layouts, strict=True):
            coefficients = relaid(part, self._team, layout, layout_for(spec.lmax2, self._team.size))
            fields.append(Field(coefficients, spec.spin2, spec.lmax2, self._team))
        stopped = False
        try:
            with np.errstate(all="warn", under="ignore"):
                self._options.callback(t, *fields)
        except StopIteration:
            stopped = True
        return _CALLBACK if self._team.max(int(stopped)) else None

    def _blow_up(self) -> BlowUpError:
        schedule = self._schedule
        remedy = "End the run sooner."
        if schedule.steps:
            # Four steps to a radian of the fastest mode are well within RK4's stability.
            enough = max(2 * schedule.steps, int(4 * schedule.span * self._equation.frequency))
            remedy = f"Use more steps ({enough} or more), or a tolerance."
        position = self._position
        return BlowUpError(
            f"the solution blew up: it is not finite by step {position.step} (t = {position.t:.6g}). {remedy}"
        )

"""The line from requests to records. docs/architecture.md draws it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from harness import machine
from harness.check.preflight import missed_by_steps, too_few_steps, warnings_for
from harness.contracts.hooks import ReferenceMethod
from harness.plan import forecast
from harness.plan.planner import Planner, Published
from harness.plan.runs import Case, Plan, PlannedProblem, Run, in_order
from harness.plugins import registry as plugins
from harness.plugins.divergence import disowned
from harness.plugins.places import ours_first
from harness.plugins.registry import Registry
from harness.plugins.values import duration
from harness.record import Answer, Failure, Record, merge
from harness.request import Interrupted, Options, Outcome, Request
from harness.scoring.answers import completed, score
from harness.scoring.references import Referencing, Truth, remember
from harness.store import portable
from harness.store.folder import Folder
from harness.training import Training
from harness.workers.dispatch import Dispatcher, workers_for
from harness.workers.jobs import Job, Stack, Workers
from harness.workers.progress import Progress


def run(
    requests: Sequence[Request],
    options: Options,
    *,
    registry: Registry | None = None,
    published: Published | None = None,
    quiet: bool = False,
    command: str | None = None,
    workers: Workers | None = None,
) -> list[Outcome]:
    """Run `requests` as one plan, and return an outcome for each.

    A wrong request raises `RequestError` before any training. Ctrl-C and SIGTERM raise
    `Interrupted`. `command` goes into the records, as what made them. A caller with several
    rounds of runs gives its own `workers`, which stay, and itself tells of the time left.
    """
    progress = Progress(quiet=quiet, bars=options.jobs != 0, whole=workers is None)
    registry = registry or plugins.load(options.plugins, progress.note)
    with (
        ours_first(),
        machine.standard_torch(),
        nullcontext(workers) if workers else closing(workers_for(options, progress.note)) as pool,
    ):
        planner = planner_for(registry, options, pool, progress.note)
        plans = planner.plan(requests, published)
        runner = _Runner(options, pool, progress, command)
        try:
            runner.run(plans, registry.references)
        except KeyboardInterrupt:
            raise Interrupted(runner.outcomes(plans)) from None
    return runner.outcomes(plans)


def planner_for(
    registry: Registry, options: Options, workers: Workers, note: Callable[[str], None]
) -> Planner:
    """The planner of runs on these workers."""
    may_choose = options.device == "auto" and not options.timed
    host, stack = workers.host_memory if may_choose else None, 1 if options.timed else options.stack
    return Planner(registry, workers.device, options.dtype, workers.memory, note, host, stack)


class _Runner:
    """Whatever arrives from a worker is on disk before anything else happens."""

    def __init__(
        self, options: Options, workers: Workers, progress: Progress, command: str | None
    ) -> None:
        self._options, self._workers, self._progress = options, workers, progress
        self._timeout = duration(options.timeout)
        self._folder = Folder(Path(options.out), progress.note)
        self._dispatcher = Dispatcher(workers, self._folder, progress)
        self._made_by = portable.origin(command) | {"dtype": options.dtype}
        self._records: dict[str, Record] = {}
        self._functions: dict[str, list[Any]] = {}

    def run(self, plans: list[Plan], methods: Sequence[ReferenceMethod]) -> None:
        runs = in_order(plans)
        stored = {run: record for run in runs if (record := self._stored(run))}
        chunks = {run: self._stored_chunks(run) for run in runs if run not in stored}
        missing = {run: run.case.chunks - len(done) for run, done in chunks.items()}
        jobs = {
            self._job(run, index): run
            for run, done in chunks.items()
            for index in range(run.case.chunks)
            if index not in done
        }
        stacks = _stacks(jobs)
        self._announce(len(runs), missing, stacks)
        warnings = self._check(list(missing))
        if self._options.dry_run:
            print(forecast.table(plans, missing))
            return
        self._records |= {run.key: record for run, record in stored.items()}
        truths = self._references(runs, stored, methods)
        for run, record in stored.items():
            self._refresh(run, record, truths.get(run.case.problem))
        for run, result in self._train(chunks, jobs, stacks):
            problem = run.case.problem
            if isinstance(result, Record):  # Another command has made it.
                self._refresh(run, result, truths[problem])
            else:
                if isinstance(result, Answer):
                    result = disowned(result, problem.equation, problem.points)
                blank = run.blank(self._made_by, warnings[run.case])
                self._save(run, completed(blank, result, problem.points), result, truths[problem])
            self._progress.recorded(run.label, self._records[run.key])

    def outcomes(self, plans: list[Plan]) -> list[Outcome]:
        return [plan.outcome(self._records, self._functions) for plan in plans]

    def _stored(self, run: Run) -> Record | None:
        record = None if self._options.force else self._folder.find(run.stem, run.key)
        return None if record and record.stack > 1 and self._options.timed else record

    def _chunks(self, run: Run, indices: Sequence[int]) -> dict[int, Answer]:
        found = self._folder.chunks(run.stem, indices).items()
        return {i: chunk for i, chunk in found if chunk.stack == 1 or not self._options.timed}

    def _stored_chunks(self, run: Run) -> dict[int, Answer]:
        if not self._options.force:
            if old := self._folder.other_version(run.key):
                self._progress.note(run.case.what_changed(old))
            return self._chunks(run, range(run.case.chunks))
        if not self._options.dry_run:
            self._folder.drop_chunks(run.stem)
        return {}

    def _announce(self, total: int, missing: dict[Run, int], jobs: list[Job]) -> None:
        """Say how much there is to do, and let the workers start meanwhile."""
        for case in {run.case for run in missing} if self._options.jobs != 0 else ():
            _ = case.shipped.packed, case.problem.shipped.packed  # Refuses what cannot travel.
        counts: dict[str, int] = {}
        for device in ("cuda", "cpu"):
            if sizes := [job.memory for job in jobs if job.device == device]:
                counts[device] = max(1, min(self._workers.capacity(device, min(sizes)), len(sizes)))
        lines = forecast.lines(total, missing, counts or {self._workers.device: 1})
        for line in lines if self._progress.whole else lines[:1]:
            self._progress.tell(line)
        self._progress.runs = len(missing)
        if not self._options.dry_run:
            self._workers.prepare(counts)

    def _check(self, runs: list[Run]) -> dict[Case, list[str]]:
        """The warnings that each case gets before any training."""
        of_problem = cache(lambda problem: warnings_for(problem.instance, problem.points))
        warnings = {}
        for case in dict.fromkeys(run.case for run in runs):
            steps = case.settings.get("steps")
            problem = case.problem
            warnings[case] = [*of_problem(problem), *case.warnings]
            if isinstance(steps, int):
                warnings[case] += filter(None, [too_few_steps(problem.stable_steps, steps)])
                warnings[case] += missed_by_steps(problem.equation, problem.points, steps)
            for text in warnings[case]:
                self._progress.note(f"warning for {case.problem.label}: {text}")
        return warnings

    def _references(
        self, runs: list[Run], stored: dict[Run, Record], methods: Sequence[ReferenceMethod]
    ) -> dict[PlannedProblem, Truth]:
        """Each problem's own truth, and for those that have none, that of a general method."""
        scored_by: dict[PlannedProblem, set[str | None]] = {}
        for run in runs:
            reference = stored[run].reference if run in stored else None
            scored_by.setdefault(run.case.problem, set()).add((reference or {}).get("key"))
        own = self._truths(scored_by, ())
        bare = {each: scored_by[each] for each in own if own[each].is_empty and each.general}
        return {each: own[each] for each in own if each not in bare} | self._truths(bare, methods)

    def _truths(
        self, scored_by: dict[PlannedProblem, set[str | None]], methods: Sequence[ReferenceMethod]
    ) -> dict[PlannedProblem, Truth]:
        """The truth of each problem, unless all its runs are stored and scored by it already."""
        jobs = {each: Referencing(each.instance, each.points, methods) for each in scored_by}
        wanted = {each: job for each, job in jobs.items() if scored_by[each] != {job.name}}
        found = {job.name: truth for job in wanted.values() if (truth := job.cached())}
        lacking = {job.name: job for job in wanted.values() if job.name not in found}
        for job, result in self._dispatcher.results([*lacking.values()], Referencing.cached):
            found[job.name] = remember(result, self._progress.note)
        truths = {problem: found[job.name] for problem, job in wanted.items()}
        for problem, truth in truths.items():
            if truth.unavailable:
                self._progress.note(f"no reference for {problem.label}: {truth.unavailable}")
        return truths

    def _train(
        self, chunks: dict[Run, dict[int, Answer]], jobs: dict[Training, Run], stacks: list[Job]
    ) -> Iterator[tuple[Run, Answer | Failure | Record]]:
        """Do the chunks that are missing, and give each run as it ends."""
        for run in [run for run, done in chunks.items() if len(done) == run.case.chunks]:
            yield run, merge([*chunks.pop(run).values()])

        def known(job: Training) -> Any:
            run = jobs[job]
            if run not in chunks:  # It has ended, in a failure or by another command.
                return self._records[run.key]
            done = {} if self._options.force else self._chunks(run, [job.index])
            return done.get(job.index) or self._stored(run)

        for job, result in self._dispatcher.results(stacks, known, self._timeout):
            run = jobs[job]
            if isinstance(result, Answer):
                if len(run.case.problem.points) > 1:
                    self._folder.save_chunk(run.stem, job.index, result)
                done = chunks.get(run, {})
                done[job.index] = result
                if len(done) < run.case.chunks:
                    continue
                result = merge([done[index] for index in sorted(done)])
            if chunks.pop(run, None) is not None:
                yield run, result

    def _job(self, run: Run, index: int) -> Training:
        case, span = run.case, run.case.span(index)
        share = f", chunk {index + 1}/{case.chunks}" if case.chunks > 1 else ""
        return Training(
            name=f"{run.key}/{index}",
            label=f"{case.solver.name}, seed {run.seed}{share}",
            case=f"{case.setup}-{case.code}-{case.problem.code}",
            # Any chunk takes about a second, or small ones would make a large one look endless.
            work=case.work / case.chunks + forecast.CORE_SPEED,
            device=case.device,
            memory=case.memory,
            solver=case.shipped,
            problem=case.problem.shipped,
            budget=case.budget,
            points=case.problem.points[span],
            seed=run.seed,
            index=index,
            first=span.start,
            total=len(case.problem.points),
            dtype=self._options.dtype,
            returns_functions=case.request.single,
        )

    def _save(self, run: Run, record: Record, result: Answer | Failure, truth: Truth) -> None:
        answer = result if isinstance(result, Answer) else None
        self._records[run.key] = record = _scored(run, record, truth, answer)
        self._folder.save(record)
        if answer:
            self._functions[run.key] = answer.functions
            self._drop_chunks(run, truth)

    def _refresh(self, run: Run, stored: Record, truth: Truth | None) -> None:
        """Bring a stored record up to date with how it is asked for, and with a new reference."""
        record = run.case.relabelled(stored)
        if truth and truth.key != (stored.reference or {}).get("key", ""):
            done = [*self._folder.chunks(run.stem, range(run.case.chunks)).values()]
            record = _scored(
                run, record, truth, merge(done) if len(done) == run.case.chunks else None
            )
        self._records[run.key] = record
        # Turning the general references off hides a stored one, and does not erase it.
        if record != stored and (record.reference or not stored.reference):
            self._folder.update(record)
        self._drop_chunks(run, truth)

    def _drop_chunks(self, run: Run, truth: Truth | None) -> None:
        """They alone hold every point's curve, so they stay while a reference keeps failing."""
        if not (truth and truth.unavailable and not truth.key):
            self._folder.drop_chunks(run.stem)


def _stacks(jobs: dict[Training, Run]) -> list[Job]:
    """The jobs in their order, each stack in the place of its first seed."""
    stacks: list[list[Training]] = []
    latest: dict[tuple[Case, int], list[Training]] = {}
    for job, run in jobs.items():
        stack = latest.get((run.case, job.index))
        if stack is None or len(stack) == run.case.stack:
            stacks.append(stack := [])
            latest[run.case, job.index] = stack
        stack.append(job)
    return [Stack(stack) if len(stack) > 1 else stack[0] for stack in stacks]


def _scored(run: Run, record: Record, truth: Truth, answer: Answer | None) -> Record:
    problem, methods = run.case.problem, getattr(run.case.solver, "methods", ())
    methods = tuple(map(str, methods)) if isinstance(methods, tuple) else ()
    return score(record, truth, problem.terminal, problem.starts.cell, answer, methods)

"""A reconstruction from its input to its result, for the plugin, the API and the command."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..geometry.extent import shortest_form
from ..inputs.problem import Problem
from ..inputs.settings import Settings
from ..plan.placement import place
from ..plan.plan import Plan
from ..plan.planning import make_plan, start_plan
from ..plan.sizing import survey_allowance
from ..plan.words import fault_notes
from ..projectors.base import Projector
from ..projectors.choice import Preference, exact_projector
from ..runtime import status
from ..runtime.notes import Note, say, warn
from ..runtime.threads import limit_threads
from ..survey.hardening import Linearising, linearising
from ..survey.pyramid import Pyramid
from ..survey.whole import Survey, start_holds_image, survey_scan
from .executor import Executor
from .result import Result
from .runners import InProcess, Runner
from .solve import NOBODY, Observers


class Reconstruction:
    """Runs a problem, any number of iterations at a time.

    Making one reads the memory budget, refuses a problem that cannot fit it, and chooses the
    projector. It reads no data. Tasks run in this process, unless another `runner` is given.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        preference: Preference,
        runner: Runner | None = None,
    ) -> None:
        self.problem, self._settings = problem, settings
        self._machine, preference = place(problem, settings, preference)
        self._allowance = survey_allowance(problem, settings, self._machine)
        self.projector: Projector | None = None
        if not settings.filter:  # A back projection has kernels of its own.
            with status.showing(settings.progress and None):
                status.stage("choosing the projector")
                self.projector = exact_projector(problem.geometry, preference, settings.backend)
        self._executor = Executor(runner or InProcess(self._machine.device))
        self.plan: Plan | None = None
        self._survey: Survey | None = None
        self._linearising = Linearising()
        self._notes, self._warnings = dict[str, str](), set[str]()

    def run(self, iterations: int, out: Any, observers: Observers = NOBODY) -> Any:
        """Survey the data, make a plan, and run it for up to `iterations`. Return the image.

        A filtered back projection needs a count of one or more, and does no iterations.
        A problem of one slab keeps its solver between runs, so that they continue the same solve.
        """
        problem, settings, executor = self.problem, self._settings, self._executor
        device = self._machine.device
        with limit_threads(settings.threads), status.showing(settings.progress), device.current():
            if iterations <= 0 and not executor.runner.is_lazy:
                return Executor().run(start_plan(problem), Pyramid(problem, 0), 0, out)
            if self._is_done():
                return out
            plan, pyramid = self._prepare()
            plan = plan if iterations > 0 else start_plan(problem)
            image = executor.run(plan, pyramid, iterations, out, observers)
            self._tell(fault_notes(executor.ledger.findings, executor.ledger.kept, settings))
            return image

    def _prepare(self) -> tuple[Plan, Pyramid]:
        """Survey the data and make the plan, unless an earlier run has."""
        settings, executor = self._settings, self._executor
        if self._survey is None:
            self._linearising = linearising(self.problem, settings, self._allowance)
            executor.ledger.spend(self._linearising.projections)
            self._tell(self._linearising.notes)
        problem = self.problem.corrected_by(*self._linearising.steps)
        pyramid = Pyramid(problem, self._allowance.scratch)
        if self._survey is None:
            self._survey, pyramid = survey_scan(problem, settings, self.projector, self._allowance)
            executor.ledger.spend(self._survey.projections)
        problem, pyramid.scan = (each.below(self._survey.bound) for each in (problem, pyramid.scan))
        if self.plan is None or not executor.runner.can_continue:
            warm = start_holds_image(problem)
            self.plan = make_plan(
                problem, settings, self._survey, self._machine, self.projector, warm
            )
            self._tell(self.plan.notes, self.plan.warnings)
        return self.plan, pyramid

    def rehearse(self) -> Plan:
        """Survey the data and return the plan, without running it."""
        with limit_threads(self._settings.threads), status.showing(self._settings.progress):
            return self._prepare()[0]

    def restart(self, same_data: bool) -> None:
        """Let the next run begin a new solve, since the arrays of `problem` have been edited."""
        self._executor.runner.forget()
        self._executor.ledger.converged = False
        if not same_data:
            self._executor.forget_data()
            self.plan = self._survey = None
            self._notes, self._warnings = {}, set()

    def _is_done(self) -> bool:
        """Say whether all slabs have converged, so that solving them anew could gain nothing."""
        converged = self._executor.ledger.converged and bool(self._settings.tolerance)
        return converged and not self._executor.runner.can_continue

    def _tell(self, notes: Iterable[Note], warnings: Iterable[str] = ()) -> None:
        """Log the notes and give the warnings that the user has not had yet."""
        for note in notes:
            is_new_plan = note.topic == "plan" and self._notes.get("plan") != str(note)
            if note.topic not in self._notes or is_new_plan:
                self._notes[note.topic] = say(*note)
        for text in warnings:
            if text not in self._warnings:
                self._warnings.add(text)
                warn(text)

    def result(self, image: Any) -> Result:
        """Return the state after all runs so far."""
        ledger, survey, geometry = self._executor.ledger, self._survey, self.problem.geometry
        penalty = survey.strength.penalty if survey else self._settings.penalty
        margin = self.plan.margin if self.plan else self._settings.stated_margin(geometry)
        bound = self.problem.below(survey.bound if survey else None).arrays.max_value
        return Result(
            image=image,
            iterations=len(ledger.residuals),
            converged=ledger.converged,
            regularization=penalty.strength,
            residuals=np.array(ledger.residuals),
            projections=ledger.projections,
            margin=shortest_form(geometry, margin),
            rings=ledger.repaired
            or bool(self._settings.rings is True and survey and survey.faults),
            edge_scale=penalty.edge_scale,
            noise_weights=bool(survey and survey.noise_model),
            beam_hardening=self._linearising.reported,
            max_value=bound if bound is None or bound.shape else float(np.asarray(bound)),
            notes=tuple(self._notes.values()),
            _distances=np.array(ledger.distances),
        )

"""The Curate step."""

from __future__ import annotations

from functools import partial

from magicgui.widgets import Container

from laueot.model.notes import FIT_REASONS
from napari_laueot.widgets.controls import Fold, button, choice, column, number, row, words
from napari_laueot.widgets.window import Window
from napari_laueot.workbench import curating, running

NO_GRAIN = -1


class CurateStep(Container):
    def __init__(self, window: Window) -> None:
        self.session = session = window.session
        self.grain = number(
            "grain", "The id of the chosen grain", NO_GRAIN, decimals=0, low=NO_GRAIN, blank="none"
        )
        self.grain.max = 10**8
        self.residual = number(
            "residual above (px)",
            "Mark matched spots farther than this from their model spot",
            blank="off",
        )
        self.intensity = number(
            "intensity below (counts)", "Mark spots fainter than this", decimals=1, blank="off"
        )
        self.probability = number(
            "probability below", "Mark matched spots less sure than this", blank="off"
        )
        self.reason = choice(
            "outliers that are",
            "Mark the outliers of this kind",
            [("off", None), *((each, each) for each in FIT_REASONS)],
        )
        self.mark_button = button(
            "Mark outliers (M)",
            "Keep the selected spots out of every fit",
            partial(curating.mark, session),
        )
        self.refit_button = button(
            "Refit (R)",
            "Fit the present grains under your edits and the forms as they are",
            partial(running.refit, session),
        )
        self.rule_button = button(
            "Mark by these rules", "Mark the spots that meet any rule", self._mark_by_rule
        )
        super().__init__(
            labels=False,
            widgets=[
                words("Click a spot to select it. With Shift, click to add one, or drag a lasso."),
                row(
                    self.mark_button,
                    button(
                        "Unmark (U)",
                        "Leave the selected spots to the fit again",
                        partial(curating.unmark, session),
                    ),
                ),
                row(
                    button(
                        "Mark region (G)",
                        "Mark the spots within the last lasso, on all frames",
                        partial(curating.mark_region, session),
                    ),
                    button(
                        "Mark this frame",
                        "Mark all spots on the frame that is shown",
                        partial(curating.mark_frame, session),
                    ),
                ),
                row(
                    button(
                        "Pin to grain (P)",
                        "Give the selected spots to the chosen grain",
                        partial(curating.pin, session),
                    ),
                    self.grain,
                ),
                button(
                    "Add a spot at the last click (N)",
                    "For a spot that detection missed",
                    partial(curating.add_spot, session),
                ),
                Fold(
                    "Mark by rule",
                    column(
                        self.residual,
                        self.intensity,
                        self.probability,
                        self.reason,
                        self.rule_button,
                    ),
                ),
                row(
                    button(
                        "Undo (Ctrl+Z)", "Take back the last edit", partial(curating.undo, session)
                    ),
                    button(
                        "Redo (Ctrl+Y)",
                        "Bring back the last edit that was undone",
                        partial(curating.redo, session),
                    ),
                ),
                row(
                    self.refit_button,
                    button(
                        "Search again",
                        "Refit, and look for grains among the unexplained spots",
                        partial(running.search_again, session),
                    ),
                ),
            ],
        )
        self._on_grains()
        self.grain.changed.connect(lambda grain: session.selection.type_grain(round(grain)))
        session.changed.connect(self._on_grains)
        session.selection.grains_changed.connect(self._on_grains)

    def _on_grains(self) -> None:
        grain = self.session.selection.grain
        with self.grain.changed.blocked():
            self.grain.value = NO_GRAIN if grain is None else grain

    def _mark_by_rule(self) -> None:
        curating.mark_by_rule(
            self.session,
            residual_above_px=self.residual.value or None,
            intensity_below=self.intensity.value or None,
            probability_below=self.probability.value or None,
            reason=self.reason.value,
        )

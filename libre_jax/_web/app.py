"""The routes."""

import json
import threading
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, redirect, render_template, request, url_for
from werkzeug.exceptions import HTTPException

from libre_jax._studies import runner
from libre_jax._studies.reading.experiment import Experiment, parse
from libre_jax._studies.reporting import report, tables
from libre_jax._studies.reporting.figures import figures, note_on
from libre_jax._studies.reporting.sources import of_experiment
from libre_jax._studies.store import Store
from libre_jax._web import form
from libre_jax._web.guard import guard
from libre_jax._web.jobs import MOST_WORKERS, RunningStudy

_OF_THE_TASK = "problems", "algorithm", "seed", "version", "commit", "budget", "nans"


class Pages:
    def __init__(self, store: Store, scheduler: str | None = None) -> None:
        self.store, self.scheduler, self.jobs = store, scheduler, dict[int, RunningStudy]()
        self._starting, self._drawing = threading.Lock(), threading.Lock()

    def index(self) -> str:
        running = {number for number, job in self.jobs.items() if job.running}
        return render_template(
            "index.html", experiments=self.store.experiments().values(), running=running
        )

    def new(self) -> Any:
        errors, text = {}, request.form.get("text", "")
        if copied := request.args.get("copy", type=int):
            text = text or (self.store.experiments().get(copied) or abort(404))["text"]
        if request.method == "POST":
            try:
                # A copy's paths are relative to the folder of its original.
                original = (
                    self.store.experiments().get(copied or 0) if "text" in request.form else None
                )
                base = original["base"] if original else Path.cwd()
                runner.validate(plan := parse(form.as_text(request.form), base, fetch=True))
                return _back_to(self.store.add_experiment(plan.title, plan.text, plan.base))
            except (ValueError, ImportError, OSError) as mistake:
                errors = form.beside_fields(request.form, mistake)
        fields = request.form if "classes" in request.form else form.DEFAULTS
        page = render_template(
            "new.html",
            errors=errors,
            fields=fields,
            text=text,
            algorithms=form.ALGORITHMS,
        )
        return page, 400 if errors else 200

    def experiment(self, number: int) -> str:
        # First, so that a run that ends meanwhile makes the page load again.
        progress = self._progress(number, plan := self._plan(number))
        analysis = of_experiment(plan, self.store)
        return render_template(
            "experiment.html",
            number=number,
            experiment=plan,
            sections=report.sections(analysis),
            figures=[
                (each.caption, url_for("figure", number=number, index=index))
                for index, each in enumerate(figures(analysis))
            ],
            note=note_on(analysis),
            analysis=analysis,
            progress=progress,
            most_workers=None if self.scheduler else MOST_WORKERS,
        )

    def progress(self, number: int) -> dict[str, Any]:
        return self._progress(number, self._plan(number))

    def control(self, number: int) -> Any:
        action, workers = request.form.get("action"), request.form.get("workers", 1, int)
        if action != "stop" and not 1 <= workers <= MOST_WORKERS:
            abort(400, f"The number of workers must be from 1 to {MOST_WORKERS}.")
        with self._starting:
            job = self.jobs.get(number)
            if job and job.running and action == "stop":
                job.stop()
            elif job and job.running:
                job.workers = workers
            elif action == "start":
                runner.validate(plan := self._plan(number, fetch=True))
                self.jobs[number] = RunningStudy(plan, self.store, workers, self.scheduler)
        return _back_to(number)

    def delete(self, number: int) -> Any:
        with self._starting:
            if job := self.jobs.pop(number, None):
                job.stop()
            self.store.remove_experiment(number)
        return redirect(url_for("index"), 303)

    def figure(self, number: int, index: int) -> Response:
        if index >= len(every := figures(of_experiment(self._plan(number), self.store))):
            abort(404)
        with self._drawing:
            svg = every[index].saved("svg")
        return Response(
            svg,
            mimetype="image/svg+xml",
            headers={"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"},
        )

    def download(self, number: int) -> Response:
        text = tables.as_csv(of_experiment(self._plan(number), self.store).runs())
        return Response(text, mimetype="text/csv", headers={"Content-Disposition": "attachment"})

    def task(self, number: int, key: str) -> str:
        plan = self._plan(number)
        entry = next((entry for entry in plan.entries if entry.task.key == key), None) or abort(404)
        reporting = plan.reporting._replace(baseline=None)
        alone = replace(plan, entries=[entry], publications=[], reporting=reporting)
        analysis = of_experiment(alone, self.store)
        stored = self.store.task(analysis.tasks[0]["key"] if analysis.tasks else key)
        rows = [{k: v for k, v in row.items() if k not in _OF_THE_TASK} for row in analysis.runs()]
        filled = {name for row in rows for name, value in row.items() if value is not None}
        rows = [{name: value for name, value in row.items() if name in filled} for row in rows]
        budget = "max_evals_per_variable" if entry.task.per_variable else "max_evals"
        facts = {"stop": entry.task.stop, budget: entry.task.max_evals} | entry.task.options
        if stored:
            facts |= {
                "seconds": round(stored["seconds"], 2),
                "finished": stored["finished"],
            } | json.loads(stored["environment"])
        return render_template(
            "task.html",
            number=number,
            experiment=plan,
            entry=entry,
            stored=stored,
            facts=facts,
            rows=rows,
        )

    def _plan(self, number: int, fetch: bool = False) -> Experiment:
        # A plug-in that is edited meanwhile would give other tasks than those that run.
        if (job := self.jobs.get(number)) and job.running:
            return job.plan
        stored = self.store.experiments().get(number) or abort(404)
        return parse(stored["text"], stored["base"], stored["title"], fetch)

    def _progress(self, number: int, plan: Experiment) -> dict[str, Any]:
        # A run that has ended has saved all its tasks, so that is asked first.
        is_running = bool((job := self.jobs.get(number)) and job.running)
        stored = self.store.states(entry.task for entry in plan.entries)
        counts = Counter(
            states := [stored.get(entry.task.key, "waiting") for entry in plan.entries]
        )
        return {
            "states": states,
            "total": len(plan.entries),
            "done": counts["done"],
            "failed": counts["failed"],
            "running": is_running,
            "workers": job.workers if job else 1,
            "live_workers": job.live_workers if job else 0,
            "error": job and job.error,
        }


def _back_to(number: int) -> Any:
    return redirect(url_for("experiment", number=number), 303)


def _error_page(error: Exception) -> tuple[str, int]:
    message, code = (
        (error.description, error.code or 500)
        if isinstance(error, HTTPException)
        else (str(error), 400)
    )
    return render_template("error.html", message=message), code


def create_app(pages: Pages, token: str) -> Flask:
    app = Flask(__name__, template_folder=report.PAGES, static_folder=report.PAGES / "static")
    app.config["MAX_CONTENT_LENGTH"] = 1 << 20
    app.jinja_env.globals.update(report.page_helpers())
    guard(app, token)
    one = "/experiments/<int:number>"
    for rule, view, methods in (
        ("/", pages.index, ["GET"]),
        ("/new", pages.new, ["GET", "POST"]),
        (one, pages.experiment, ["GET"]),
        (f"{one}/progress", pages.progress, ["GET"]),
        (f"{one}/control", pages.control, ["POST"]),
        (f"{one}/delete", pages.delete, ["POST"]),
        (f"{one}/figures/<int:index>.svg", pages.figure, ["GET"]),
        (f"{one}/runs.csv", pages.download, ["GET"]),
        (f"{one}/tasks/<key>", pages.task, ["GET"]),
    ):
        app.add_url_rule(rule, view_func=view, methods=methods)
    for kind in (HTTPException, ValueError, ImportError):
        app.register_error_handler(kind, _error_page)
    return app

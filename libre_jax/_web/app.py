"""The routes."""

import json
import threading
from collections import Counter
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, redirect, render_template, request, url_for
from werkzeug.exceptions import HTTPException

from libre_jax._studies import runner
from libre_jax._studies.reading.experiment import Experiment, parse
from libre_jax._studies.reporting import report, tables
from libre_jax._studies.reporting.analysis import Analysis, run_record
from libre_jax._studies.store import Store
from libre_jax._web import form
from libre_jax._web.guard import guard
from libre_jax._web.jobs import MOST_WORKERS, RunningStudy


class Pages:
    def __init__(self, store: Store) -> None:
        self.store, self.jobs = store, dict[int, RunningStudy]()
        self._starting, self._drawing = threading.Lock(), threading.Lock()

    def index(self) -> str:
        running = {number for number, job in self.jobs.items() if job.running}
        return render_template(
            "index.html", experiments=self.store.experiments().values(), running=running
        )

    def new(self) -> Any:
        error = None
        if request.method == "POST":
            try:
                runner.validate(plan := parse(form.as_text(request.form), Path.cwd(), fetch=True))
                return _back_to(self.store.add_experiment(plan.title, plan.text, plan.base))
            except (ValueError, ImportError) as mistake:
                error = str(mistake)
        fields = request.form if "classes" in request.form else form.DEFAULTS
        page = render_template(
            "new.html",
            error=error,
            fields=fields,
            text=request.form.get("text", ""),
            algorithms=form.ALGORITHMS,
        )
        return page, 400 if error else 200

    def experiment(self, number: int) -> str:
        analysis = Analysis(plan := self._plan(number), self.store)
        groups = enumerate(report.figure_groups(analysis))
        return render_template(
            "experiment.html",
            number=number,
            experiment=plan,
            sections=report.sections(analysis),
            figures=[
                (group, url_for("figure", number=number, index=index)) for index, group in groups
            ],
            note=report.figure_note(analysis),
            states=self.store.states(),
            progress=self._progress(number, plan),
            most_workers=MOST_WORKERS,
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
                self.jobs[number] = RunningStudy(plan, self.store, workers)
        return _back_to(number)

    def figure(self, number: int, index: int) -> Response:
        analysis = Analysis(self._plan(number), self.store)
        if index >= len(groups := report.figure_groups(analysis)):
            abort(404)
        with self._drawing:
            svg = report.figure(analysis, groups[index])
        return Response(
            svg,
            mimetype="image/svg+xml",
            headers={"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"},
        )

    def download(self, number: int) -> Response:
        text = tables.as_csv(Analysis(self._plan(number), self.store).runs())
        return Response(text, mimetype="text/csv", headers={"Content-Disposition": "attachment"})

    def task(self, number: int, key: str) -> str:
        plan = self._plan(number)
        entry = next((entry for entry in plan.entries if entry.task.key == key), None) or abort(404)
        stored, rows = self.store.task(key), list(map(run_record, self.store.results([key])[key]))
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
        states, job = self.store.states(), self.jobs.get(number)
        counts = Counter(states.get(entry.task.key) for entry in plan.entries)
        return {
            "total": len(plan.entries),
            "done": counts["done"],
            "failed": counts["failed"],
            "running": bool(job and job.running),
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
        (f"{one}/figures/<int:index>.svg", pages.figure, ["GET"]),
        (f"{one}/runs.csv", pages.download, ["GET"]),
        (f"{one}/tasks/<key>", pages.task, ["GET"]),
    ):
        app.add_url_rule(rule, view_func=view, methods=methods)
    for kind in (HTTPException, ValueError, ImportError):
        app.register_error_handler(kind, _error_page)
    return app

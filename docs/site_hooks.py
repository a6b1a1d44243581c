"""What MkDocs needs to build the site. The site has the repository's layout, so a link means the same in both."""

import json
import posixpath
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torchss

ROOT = Path(__file__).parents[1]
_MODULES = ("torchss", "torchss.learners", "torchss.datasets")
_FIRST = ("fit", "load", "File", "Fit", "Result", "Sensitivity", "Diagnostics")
_ONLY_RETURNED = ("Fit", "Result", "Sensitivity", "Diagnostics", "Inputs")  # their constructors are private
_WORKER_SCRIPT = "search/worker_from_text.js"


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [_WORKER_SCRIPT]  # in place of the one that the theme takes from a CDN


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Move docs/ down a level, and add the pages beside it, the files that pages link to, and the API pages."""
    paths = {"README.md", "CONTRIBUTING.md"}
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
        if not file.inclusion.is_excluded():
            paths.add(f"docs/{file.src_uri}")
    paths |= {target for path in paths if path.endswith(".md") for target in _linked_files(path)}
    for path in sorted(paths):
        files.append(File(path, str(ROOT), config.site_dir, config.use_directory_urls))
    for module in _MODULES:
        files.append(File.generated(config, f"api/{module}.md", content=_api_page(module)))
    files.append(File.generated(config, _WORKER_SCRIPT, content=_worker_from_text(files)))
    return files


def _linked_files(page: str) -> list[str]:
    links = re.findall(r"\]\(([^):#]+)[)#]", (ROOT / page).read_text(encoding="utf-8"))
    targets = (posixpath.normpath(posixpath.join(posixpath.dirname(page), link)) for link in links)
    return [target for target in targets if (ROOT / target).is_file()]


def _api_page(name: str) -> str:
    module = import_module(name)
    public = [entry for entry in module.__all__ if f"{name}.{entry}" not in _MODULES]
    blocks = [f"# {name}", (module.__doc__ or "").splitlines()[0]]
    for entry in [entry for entry in _FIRST if entry in public] + sorted(set(public) - set(_FIRST)):
        options = "\n    options: {merge_init_into_class: false, inherited_members: true}" * (
            entry in _ONLY_RETURNED
        )
        blocks.append(f"::: {name}.{entry}{options}")
    return "\n\n".join(blocks)


def _worker_from_text(files: Files) -> str:
    """A page opened from disk may start a worker from text, but not from a file. Search runs in one."""
    (worker,) = (file for file in files if re.search(r"workers/search\.\w+\.min\.js$", file.src_uri))
    return (
        f'if (location.protocol === "file:") {{\n'
        f"  const url = URL.createObjectURL(new Blob([{json.dumps(worker.content_string)}]));\n"
        f"  window.Worker = class extends Worker {{ constructor() {{ super(url); }} }};\n"
        f"}}\n"
    )


class Docstrings(griffe.Extension):
    """Show examples as code, and turn a role such as :class:`ATE` into a link."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        def link(match: re.Match[str]) -> str:
            role, shown = match.groups()
            name = shown.removeprefix("torchss.")
            if role == "meth" and "." not in name:
                name = f"{(obj if obj.is_class else obj.parent or obj).name}.{name}"
            home = "torchss" if name.partition(".")[0] in torchss.__all__ else "torchss.learners"
            return f"[`{shown}`][{home}.{name}]"

        if obj.docstring is not None:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = re.sub(r":(class|func|meth):`([\w.]+)`", link, text)

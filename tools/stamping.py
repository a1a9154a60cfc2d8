"""Build steps: find the packages, and write the commit into a wheel or a source archive."""

import runpy
from pathlib import Path

from setuptools import find_packages
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist


def _stamp(folder: Path) -> None:
    provenance = runpy.run_path("testbed/provenance.py")
    stamp = folder / provenance["STAMP"]
    stamp.unlink(missing_ok=True)  # an earlier build's
    if commit := provenance["commit"](Path.cwd()):
        stamp.write_text(commit, encoding="ascii")


class BuildPy(build_py):
    def finalize_options(self) -> None:
        # setuptools cannot find packages under a root that is mapped to the top folder.
        self.distribution.packages = ["fsoharq", *(f"fsoharq.{name}" for name in find_packages())]
        super().finalize_options()

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            _stamp(Path(self.build_lib, "fsoharq"))


class Sdist(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        _stamp(Path(base_dir))

from pathlib import Path

from tests.launch import run


def test_petsc4py_and_slepc4py_are_taken_from_one_build(tmp_path):
    def folder(library, build):
        return tmp_path / f"usr/lib/{library}dir/{library}{build}/lib/python3/dist-packages"

    both = ["3.9/x86_64-linux-gnu-real", "3.18/x86_64-linux-gnu-real", "3.19/x86_64-linux-gnu-complex"]
    petsc_only = ["64-3.18/x86_64-linux-gnu-real", "3.20/x86_64-linux-gnu-real"]
    for library, builds in (("petsc", both + petsc_only), ("slepc", both)):
        for build in builds:
            (folder(library, build) / f"{library}4py").mkdir(parents=True)
    script = Path(__file__).parents[2] / "deploy/apt.sh"
    found = run("bash", "-c", 'source "$1"; bindings "$2" real', "test", script, tmp_path)
    assert found.stdout.splitlines() == [str(folder(library, both[1])) for library in ("petsc", "slepc")]

"""Control groups, laid out as the kernel shows them. `make test-nfs` has real ones."""

import pytest

from gmfdist.parallel.memory import own_pool

V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,memory"
NO_LIMIT = 9223372036854771712


@pytest.mark.parametrize(
    ("own", "root", "system", "files"),
    [
        ("0::/pbs/7/task", "/", V2, {"pbs/7/memory.max": 5000, "pbs/7/task/memory.max": "max"}),
        ("0::/user/a:b", "/", V2, {"user/memory.max": 9000, "user/a:b/memory.high": 5000}),
        ("0::/", "/", V2, {"memory.max": 5000, "other/memory.max": 1}),
        (
            "4:memory:/lsf/7\n3:cpu:/other\n0::/",
            "/",
            V1,
            {f"{group}memory.limit_in_bytes": size for group, size in [("", NO_LIMIT), ("lsf/7/", 5000)]},
        ),
        ("4:memory:/docker/7/inner", "/docker/7", V1, {"inner/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_least_limit_on_the_way_up_counts(tmp_path, own, root, system, files):
    point = tmp_path / "control groups"
    for name, value in files.items():
        (point / name).parent.mkdir(parents=True, exist_ok=True)
        (point / name).write_text(f"{value}\n")
    escaped = str(point).replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(own + "\n")
    mounts = f"1 0 8:1 / / rw - ext4 /dev/root rw\n2 1 0:2 {root} {escaped} rw shared:4 - {system}\n"
    (tmp_path / "mountinfo").write_text(mounts)
    assert own_pool(tmp_path).size == 5000

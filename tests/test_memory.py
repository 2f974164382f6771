"""The memory limit, on made-up trees of /proc and control groups."""

from types import SimpleNamespace

import psutil
import pytest

from jaxpoisson import memory

GIB = 2**30
MACHINE, UNLIMITED = 64 * GIB, 2**63 - 4096
GROUP, MOUNTS = "proc/self/cgroup", "proc/self/mountinfo"
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"


def mount(folder, kind="cgroup2", options="rw", top="/"):
    return f"36 32 0:33 {top} /{folder} rw,nosuid shared:9 master:1 - {kind} cgroup {options}\n"


SLURM = {
    GROUP: "0::/slurm/job_7/step_0\n",
    MOUNTS: "23 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mount(V2),
    f"{V2}/slurm/memory.max": 32 * GIB,
    f"{V2}/slurm/job_7/memory.max": 4 * GIB,
    f"{V2}/slurm/job_7/step_0/memory.max": "max",
    f"{V2}/slurm/job_8/memory.max": GIB,
}
HYBRID = {
    GROUP: "5:cpu,cpuacct:/other\n4:memory,hugetlb:/slurm/job_7\n0::/user\n",
    MOUNTS: mount(f"{V2}/cpu", "cgroup", "rw,cpu,cpuacct")
    + mount(V1, "cgroup", "rw,memory,hugetlb")
    + mount(f"{V2}/unified"),
    f"{V1}/memory.limit_in_bytes": UNLIMITED,
    f"{V1}/other/memory.limit_in_bytes": GIB,
    f"{V1}/slurm/memory.limit_in_bytes": 3 * GIB,
    f"{V1}/slurm/job_7/memory.limit_in_bytes": UNLIMITED,
}
DOCKER = {
    GROUP: "4:memory:/docker/abc\n",
    MOUNTS: mount(V1, "cgroup", "rw,memory", top="/docker/abc"),
    f"{V1}/memory.limit_in_bytes": 2 * GIB,
    f"{V1}/docker/abc/memory.limit_in_bytes": GIB,  # a child, with the same name
}
NAMESPACE = {GROUP: "0::/\n", MOUNTS: mount(V2), f"{V2}/memory.max": GIB // 2}
TREES = {
    "a parent's limit": (SLURM, 4 * GIB),
    "its own limit": (SLURM | {f"{V2}/slurm/job_7/step_0/memory.max": 2 * GIB}, 2 * GIB),
    "hybrid": (HYBRID, 3 * GIB),
    "no limit in v1": (HYBRID | {f"{V1}/slurm/memory.limit_in_bytes": UNLIMITED}, MACHINE),
    "no limit in v2": (NAMESPACE | {f"{V2}/memory.max": "max"}, MACHINE),
    "mounted at its own group": (DOCKER, 2 * GIB),
    "below the mounted group": (
        DOCKER | {GROUP: "4:memory:/docker/abc/a\n", f"{V1}/a/memory.limit_in_bytes": GIB // 4},
        GIB // 4,
    ),
    "a namespace": (NAMESPACE, GIB // 2),
    "another group's mount": (
        SLURM | {MOUNTS: mount("mnt", top="/slurm/job") + mount(V2), "mnt/memory.max": GIB},
        4 * GIB,
    ),
    "odd names": (
        {
            GROUP: "0::/a\\x2db/c:d\n",
            MOUNTS: mount(r"my\040groups", top=r"/a\134x2db"),
            "my groups/c:d/memory.max": GIB,
        },
        GIB,
    ),
    "unreadable": (SLURM | {f"{V2}/memory.max/folder": "", f"{V2}/slurm/memory.max": ""}, 4 * GIB),
    "garbled": (NAMESPACE | {GROUP: "nonsense\n", MOUNTS: "1 2 - cgroup2\n"}, GIB // 2),
    "a container without /proc": ({f"{V2}/memory.max": GIB}, GIB),
    "not Linux": ({}, MACHINE),
}


@pytest.fixture
def plant(tmp_path, monkeypatch):
    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))
    memory.memory_limit.cache_clear()
    yield write
    memory.memory_limit.cache_clear()


@pytest.mark.parametrize(("files", "limit"), TREES.values(), ids=TREES)
def test_the_limit_is_the_least_of_the_group_and_its_parents(files, limit, plant):
    plant(files)
    assert memory.memory_limit() == limit


@pytest.mark.parametrize(
    ("needed", "shown"),
    [(700 * 2**20, "700 MiB"), (1.4 * GIB, "1.4 GiB"), (2000 * GIB, "2,000 GiB")],
)
def test_the_refusal_gives_both_sizes(needed, shown, plant):
    plant(NAMESPACE)
    memory.require_memory(GIB // 2, "It", "Ask for less.")
    with pytest.raises(ValueError, match=f"{shown} of memory, and this process may use 512 MiB"):
        memory.require_memory(needed, "It", "Ask for less.")


@pytest.mark.parametrize("report", [None, {}, {"bytes_limit": 2 * GIB}])
def test_arrays_on_a_device_have_its_limit_if_it_reports_one(report, plant, monkeypatch):
    card = SimpleNamespace(device_kind="Some GPU", memory_stats=lambda: report)
    monkeypatch.setattr(memory, "default_device", lambda: card)
    plant({})
    memory.require_memory(3 * GIB, "It", "Ask for less.")
    memory.require_dense(10_000, "a graph", "Ask for less.", on_device=False)
    size, limit = (10_000, r"\(Some GPU\) offers 2 GiB") if report else (50_000, "may use 64 GiB")
    with pytest.raises(ValueError, match=limit):
        memory.require_dense(size, "kriging", "Ask for less.")

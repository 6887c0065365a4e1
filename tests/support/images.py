"""A stand-in base image made from the Python that runs the tests, so that nothing is pulled."""

import io
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

import pip

TOOLS = "sh", "chmod", "cp", "find", "mkdir", "openssl", "rm", "sleep", "uname"
# What manylinux wheels expect of the system.
LIBRARIES = r"lib(stdc\+\+|gcc_s|z|m|dl|rt|util|pthread|resolv)\.so\.\d+"
_NOT_NEEDED = {"site-packages", "test", "idlelib", "tkinter", "turtledemo", "lib2to3"}


def _output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def import_base(tag, scratch):
    stdlib, python = Path(sysconfig.get_path("stdlib")), Path(sys.executable).resolve()
    home = f"usr/local/lib/{stdlib.name}"
    programs = {f"bin/{tool}": Path(shutil.which(tool)) for tool in TOOLS}
    programs["usr/local/bin/python"] = python
    linked = _output("ldd", *programs.values(), *stdlib.glob("lib-dynload/*.so"))
    known = _output(shutil.which("ldconfig") or "/sbin/ldconfig", "-p")
    libraries = re.findall(r"=> (/\S+)", linked)
    libraries += [match[1] for match in reversed(re.findall(rf"\t{LIBRARIES} .*=> (\S+)", known))]
    files = programs | {f"usr/lib/{Path(path).name}": Path(path) for path in libraries}
    files |= {path[1:]: Path(path) for path in re.findall(r"\t(/\S*ld-linux\S+)", linked)}
    settings = Path(_output("openssl", "version", "-d").split('"')[1], "openssl.cnf")
    files[str(settings)[1:]] = settings

    def wanted(entry):
        name = Path(entry.name).name
        unwanted = name in _NOT_NEEDED or name.startswith("config-") or ".opt-" in name
        return None if unwanted else entry

    archive = scratch / "base.tar"
    with tarfile.open(archive, "w", dereference=True) as tar:
        tar.add(stdlib, home, filter=wanted)
        tar.add(Path(pip.__file__).parent, f"{home}/site-packages/pip")
        for name, path in files.items():
            tar.add(path, name)
        temporary, users = tarfile.TarInfo("tmp"), tarfile.TarInfo("etc/passwd")
        temporary.type, temporary.mode = tarfile.DIRTYPE, 0o1777
        tar.addfile(temporary)
        root = b"root:x:0:0:root:/tmp:/bin/sh\n"
        users.size = len(root)
        tar.addfile(users, io.BytesIO(root))
    path = "ENV PATH=/usr/local/bin:/bin"
    subprocess.run(["docker", "import", "-c", path, archive, tag], check=True, capture_output=True)

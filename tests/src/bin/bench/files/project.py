"""Fills the working directory with a project of the kind that the first argument names."""

import base64
import hashlib
import io
import json
import sys
import tarfile
from pathlib import Path


def write(path: str, text: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def source(number: int) -> str:
    return "".join(
        f"export const value{line} = {number * line};\n" for line in range(30)
    )


def large() -> None:
    """50,000 files to track and 100,000 to ignore, ten in a folder."""
    for top, count in [("src", 50_000), ("node_modules", 100_000)]:
        for number in range(count):
            write(
                f"{top}/part{number // 500}/folder{number // 10}/file{number}.js",
                source(number),
            )


def npm() -> None:
    """A lockfile for 200 packages of 40 files, whose archives go beside the project."""
    names = [f"package{number}" for number in range(200)]
    root = {"name": "app", "dependencies": dict.fromkeys(names, "1.0.0")}
    locked: dict[str, object] = {"": root}
    Path("../packages").mkdir()
    for name in names:
        files = {
            f"lib/part{number // 8}/file{number}.js": source(number)
            for number in range(39)
        }
        files["package.json"] = json.dumps({"name": name, "version": "1.0.0"})
        archive = Path(f"../packages/{name}.tgz")
        with tarfile.open(archive, "w:gz") as tar:
            for path, text in files.items():
                entry = tarfile.TarInfo(f"package/{path}")
                entry.size = len(text)
                tar.addfile(entry, io.BytesIO(text.encode()))
        digest = base64.b64encode(
            hashlib.sha512(archive.read_bytes()).digest()
        ).decode()
        locked[f"node_modules/{name}"] = {
            "version": "1.0.0",
            "resolved": f"http://127.0.0.1:{sys.argv[2]}/{archive.name}",
            "integrity": f"sha512-{digest}",
        }
    write("package.json", json.dumps(root))
    write("package-lock.json", json.dumps({"lockfileVersion": 3, "packages": locked}))


def cargo() -> None:
    """A program and 20 libraries, of 10 modules each."""
    names = [f"part{number}" for number in range(20)]
    package = '[package]\nname = "{}"\nversion = "1.0.0"\nedition = "2021"\n'
    function = "pub fn f{0}(n: u32) -> String {{ (n + {0}).to_string() }}\n"
    for name in names:
        write(f"{name}/Cargo.toml", package.format(name))
        write(
            f"{name}/src/lib.rs",
            "".join(f"pub mod m{number};\n" for number in range(10)),
        )
        for number in range(10):
            write(f"{name}/src/m{number}.rs", "".join(map(function.format, range(20))))
    dependencies = "".join(f'{name} = {{ path = "{name}" }}\n' for name in names)
    write("Cargo.toml", package.format("app") + "[dependencies]\n" + dependencies)
    calls = "".join(f"    drop({name}::m0::f0(1));\n" for name in names)
    write("src/main.rs", "fn main() {\n" + calls + "}\n")


{"large": large, "npm": npm, "cargo": cargo}[sys.argv[1]]()

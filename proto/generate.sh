#!/bin/sh
# Lints the protos and regenerates their code. With --check, fails if the committed code differs.
set -eu
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Generated code needs a runtime no older than its generator, so this one is old on purpose. It
# cannot share an environment with a recent protobuf, and has wheels for these Pythons only.
protoc() {
    uv tool run --quiet --python '>=3.11,<3.13' --from grpcio-tools==1.49.1 --with 'setuptools<80' \
        python -W ignore -m grpc_tools.protoc "$@"
}

# The files are staged under their import path, so that the generated imports are right.
staged=banditfleet/proto/v1
mkdir -p "$work/$staged"
cp v1/*.proto "$work/$staged"
cp buf.yaml "$work"
(
    cd "$work"
    buf lint
    protoc -I. --python_out=. --grpc_python_out=. \
        --mypy_out=quiet:. --mypy_grpc_out=quiet:. "$staged"/*.proto
)

if [ "${1:-}" = --check ]; then
    diff -r -x __init__.py -x __pycache__ "$work/$staged" v1 ||
        { echo "The generated code is stale: run make proto" >&2; exit 1; }
else
    cp "$work/$staged"/*_pb2* v1
fi

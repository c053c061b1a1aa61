"""Writes src/cornus/_messages.py from the public .proto files. With --check, fails if it is out of date.

protoc's own Python output would tie users to a protobuf release as new as ours, and would clash with
stubs that they have made from the same files. Descriptors in a private pool do neither.
"""

import argparse
import base64
import keyword
import sys
import tempfile
import textwrap
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, EnumDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from grpc_tools import protoc

HERE = Path(__file__).resolve().parent
TARGET = HERE / "src/cornus/_messages.py"
FILES = ["cornus/log.proto", "cornus/txn.proto", "cornus/keys.proto"]
SCALARS = {
    Field.TYPE_BOOL: "bool",
    Field.TYPE_BYTES: "bytes",
    Field.TYPE_DOUBLE: "float",
    Field.TYPE_FLOAT: "float",
    Field.TYPE_STRING: "str",
}
TEMPLATE = '''\
"""The messages of log.proto, txn.proto and keys.proto. Written by generate_messages.py: do not edit."""

from __future__ import annotations

from base64 import b64decode
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import Message

_DESCRIPTORS = """
{descriptors}
"""

if TYPE_CHECKING:
{classes}
else:
    _pool = descriptor_pool.DescriptorPool()
    for _file in descriptor_pb2.FileDescriptorSet.FromString(b64decode(_DESCRIPTORS)).file:
        for _name, _message in _pool.AddSerializedFile(_file.SerializeToString()).message_types_by_name.items():
            globals()[_name] = message_factory.GetMessageClass(_message)
'''


def compile_protos() -> FileDescriptorSet:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "descriptors")
        if protoc.main(["protoc", f"-I{HERE.parents[1] / 'proto'}", f"-o{out}", *FILES]):
            sys.exit("protoc failed")
        return FileDescriptorSet.FromString(out.read_bytes())


def annotation(field: Field) -> str:
    if field.type == Field.TYPE_MESSAGE:
        name = field.type_name.removeprefix(".cornus.v1.")
    else:
        name = SCALARS.get(field.type, "int")
    # A field may be named `bytes`, which hides the type from the rest of its class.
    name = "_Bytes" if name == "bytes" else name
    return f"Sequence[{name}]" if field.label == Field.LABEL_REPEATED else name


def constants(enum: EnumDescriptorProto) -> list[str]:
    return [f"{value.name}: ClassVar[int]" for value in enum.value]


def declaration(message: DescriptorProto) -> str:
    # Python cannot name a field such as `from`: pass it as **{"from": ...}.
    fields = [field for field in message.field if not keyword.iskeyword(field.name)]
    body = [line for enum in message.enum_type for line in constants(enum)]
    body += [declaration(nested) for nested in message.nested_type]
    body += [f"{field.name}: {annotation(field)}" for field in fields]
    parameters = ["self", *(["*"] if fields else [])]
    parameters += [
        f"{field.name}: {annotation(field)}{'' if field.label == Field.LABEL_REQUIRED else ' | None = None'}"
        for field in fields
    ]
    if len(fields) < len(message.field):
        parameters.append("**reserved: object")
    body += ["", "def __init__(", *(f"    {parameter}," for parameter in parameters), ") -> None: ..."]
    return f"class {message.name}(Message):\n" + textwrap.indent("\n".join(body).strip(), "    ")


def module() -> str:
    files = compile_protos()
    classes = ["_Bytes = bytes", *(declaration(message) for file in files.file for message in file.message_type)]
    return TEMPLATE.format(
        descriptors=base64.encodebytes(files.SerializeToString(deterministic=True)).decode().strip(),
        classes=textwrap.indent("\n\n".join(classes), "    "),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    if not parser.parse_args().check:
        TARGET.write_text(module())
    elif TARGET.read_text() != module():
        sys.exit(f"{TARGET} does not match proto/: run {Path(__file__).name}, with grpcio-tools installed")


if __name__ == "__main__":
    main()

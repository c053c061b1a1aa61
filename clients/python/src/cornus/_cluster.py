"""Where a cluster's nodes are, and what to show them."""

import json
import os
import re
import ssl
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from ._errors import ConfigError

File: TypeAlias = str | os.PathLike[str]
T = TypeVar("T")

ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.%\w]+\]|[\w.-]+):[0-9]{1,5}")
FILE_OF_UP = Path("cornus-data/cluster.toml")


@dataclass(frozen=True)
class Target:
    """A node. `tls_name` is the name in its certificate, if that is not its address's host."""

    name: str
    address: str
    region: str = ""
    tls_name: str | None = None


@dataclass(frozen=True)
class Tls:
    authority: Path
    certificate: Path

    def read(self) -> tuple[bytes, bytes, bytes]:
        """The authority, the key and the certificate. gRPC would not say which of them is wrong."""
        key = self.certificate.with_suffix(".key")
        authority, *pair = (read_text(path) for path in (self.authority, key, self.certificate))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(cadata=authority)
        except (ssl.SSLError, ValueError, TypeError):
            raise ConfigError(f"{self.authority} holds no certificate") from None
        try:
            context.load_cert_chain(self.certificate, key, password="")
        except OSError:
            raise ConfigError(f"{self.certificate} and {key} are not a certificate and its key, in PEM") from None
        return authority.encode(), pair[0].encode(), pair[1].encode()


@dataclass(frozen=True)
class Cluster:
    # The compute nodes, or for named keys the storage nodes.
    nodes: tuple[Target, ...]
    tls: Tls | None
    # Empty for the coordinator's default.
    protocol: str = ""

    def named(self, name: str) -> Target:
        for target in self.nodes:
            if name in (target.name, target.address):
                return target
        names = ", ".join(target.name for target in self.nodes)
        raise ConfigError(f"the cluster has no compute node named {name!r}; it has {names}")


def find(
    where: File | Sequence[str] | None, certificate: File | None, authority: File | None, kind: str = "compute"
) -> Cluster:
    if where is None:
        where = Path(os.environ.get("CORNUS_CONFIG") or FILE_OF_UP)
        if where == FILE_OF_UP and not where.exists():
            raise ConfigError("no cluster file: name one, set CORNUS_CONFIG, or run `cornus up` in this folder")
    if isinstance(where, str) and all(ADDRESS.fullmatch(part.strip()) for part in where.split(",")):
        where = [part.strip() for part in where.split(",")]
    if isinstance(where, str | os.PathLike):
        return from_file(Path(where), certificate, authority, kind)
    if not where:
        raise ConfigError("the list of addresses is empty")
    if certificate and not authority:
        raise ConfigError("with addresses, a certificate needs `authority`: the cluster's ca.crt")
    targets = tuple(Target(address, checked(address)) for address in where)
    return Cluster(targets, tls_of(authority, certificate) if authority else None)


def from_file(path: Path, certificate: File | None, authority: File | None, kind: str) -> Cluster:
    """It reads only what a client needs, and leaves the other keys to the nodes."""
    text = read_text(path)
    try:
        file = tomllib.loads(text)
        name, protocol = field(file, "name", str), field(file, "protocol", str, "cornus")
        targets = [target_of(table, name) for table in field(file, kind, list, [])]
        certs = field(file["tls"], "dir", str, "certs") if "tls" in file else None
    except (tomllib.TOMLDecodeError, ConfigError) as error:
        raise ConfigError(f"{path}: {error}") from None
    if not targets:
        lack = "runs no transactions" if kind == "compute" else "has no named keys"
        raise ConfigError(f"{path} has no {kind} nodes, so it {lack}")
    if certs is None and (certificate or authority):
        raise ConfigError(f"{path} has no [tls] table, so it takes no certificate")
    tls = None if certs is None else tls_of(authority or path.parent / certs / "ca.crt", certificate)
    return Cluster(across_regions(targets), tls, protocol)


def target_of(table: object, cluster: str) -> Target:
    name, address = field(table, "name", str), checked(field(table, "address", str).strip())
    return Target(name, address, field(table, "region", str, ""), f"{name}.{cluster}.cornus")


def across_regions(targets: list[Target]) -> tuple[Target, ...]:
    """Each region's first node, then each one's second, and so on, so that any first few span them all."""
    counts: Counter[str] = Counter()
    ranks = {}
    for target in targets:
        ranks[target] = counts[target.region]
        counts[target.region] += 1
    return tuple(sorted(ranks, key=ranks.__getitem__))


def field(table: Any, key: str, kind: type[T], default: T | None = None) -> T:
    if not isinstance(table, dict):
        raise ConfigError(f"found {table!r} in place of a table with `{key}`")
    value = table.get(key, default)
    if value is None:
        raise ConfigError(f"missing key `{key}`")
    if not isinstance(value, kind):
        raise ConfigError(f"`{key}` must be {'a string' if kind is str else f'a list of tables, [[{key}]]'}")
    return value


def checked(address: str) -> str:
    if not ADDRESS.fullmatch(address):
        raise ConfigError(f"{address!r} is not HOST:PORT")
    return address


def tls_of(authority: File, certificate: File | None) -> Tls:
    certificate = certificate or os.environ.get("CORNUS_CERT")
    if not certificate:
        raise ConfigError("this cluster uses TLS: name a client's certificate with `certificate` or CORNUS_CERT")
    # They are read again at later connections, perhaps from another working folder.
    tls = Tls(Path(authority).absolute(), Path(certificate).absolute())
    tls.read()
    return tls


def read_text(path: Path) -> str:
    """Any Unicode encoding and any line ending, as the nodes take."""
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{path}: the text is not Unicode; save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")

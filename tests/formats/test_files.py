"""Files as people save them, and files that must not get far."""

import gzip
import io
import zipfile

import pytest

import gpu_rfd as rfd
from gpu_rfd.model.scope import at_start
from tests.sbml import DECAY

NET = """# Zellulärer Abbau
begin parameters
    1 k 0.5
end parameters
begin species
    1 A() 10
end species
begin reactions
    1 1 0 k
end reactions
"""
TEXTS = {"sbml": DECAY, "antimony": "// Zellulärer Abbau\ndecay: A =>; k*A\nA = 10\nk = 0.5\n", "net": NET}


def archive(entries, master=None):
    buffer = io.BytesIO()
    contents = "".join(
        f'<content location="./{name}" format="http://identifiers.org/combine.specifications/sbml" '
        f'master="{str(name == master).lower()}"/>'
        for name in entries
    )
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in {"manifest.xml": f"<omexManifest>{contents}</omexManifest>", **entries}.items():
            file.writestr(name, text)
    return buffer.getvalue()


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "Latin-1, undeclared": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines first": lambda text: b"\n \n" + text.encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "COMBINE": lambda text: archive({"other.xml": "<other/>", "models/m.xml": text}, master="models/m.xml"),
}


@pytest.fixture
def load(tmp_path):
    def from_bytes(data, name="モデル é.TXT"):
        (tmp_path / name).write_bytes(data)
        return rfd.load(tmp_path / name)

    return from_bytes


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
def test_the_way_a_file_is_saved_does_not_matter(load, kind, saved):
    clean, model = load(TEXTS[kind].encode(), "clean"), load(SAVED[saved](TEXTS[kind]))
    assert model.fingerprint == clean.fingerprint
    assert (list(model.species.values()), dict(model.parameters)) == ([10], {"k": 0.5})
    assert kind != "sbml" or model.name == "Zellulärer Abbau"


BAD = {
    "cut short": (b"\n\n" + DECAY[:400].encode(), r"Line \d+: the XML is malformed"),
    "other XML": (b"<html></html>", "SBML"),
    "antimony": (b"A => B; k*A\nA = 1\nk = (2\n", "line 3"),
    "net": (NET.replace("1 1 0 k", "1 7 0 k").encode(), "Line 9: There is no species number 7"),
    "net cut short": (NET[:-14].encode(), "ends inside"),
    "empty": (b"", "is empty"),
    "only a comment": (b"# to do", "no species"),
    "binary": (bytes(range(256)), "not text"),
    "damaged gzip": (gzip.compress(DECAY.encode())[:-20], "cannot be unpacked"),
    "two models": (archive({"a.xml": DECAY, "b.xml": DECAY}), "several models"),
    "entity": (b'<!DOCTYPE sbml [<!ENTITY e SYSTEM "secret.txt">]><sbml>&e;</sbml>', "DOCTYPE"),
    "deep XML": (b"<a>" * 100_000 + b"</a>" * 100_000, "nested more than 1000"),
    "deep Antimony": (b"=> A; " + b"(" * 100_000 + b"1" + b")" * 100_000, "nested more than"),
    "long Antimony": (b"=> A; k" + b"*k+k" * 200_000, "too long"),
    "long, continued Antimony": (b"=> A; k" + b"/k\\\n" * 5000 + b"/k", "too long"),
    "wide MathML": (DECAY.replace("<ci> A </ci>", "<ci> A </ci>" * 20_000).encode(), "more than 10,000 operands"),
    "self-import": (b'import "again"', "import itself"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_explained(load, name):
    with pytest.raises(rfd.ModelError, match=BAD[name][1]):
        load(BAD[name][0], "again")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: archive({"m.xml": data})])
def test_size_is_limited_packed_or_unpacked(load, pack, monkeypatch):
    monkeypatch.setattr("gpu_rfd.limits.FILE_BYTES", 2**20)
    with pytest.raises(rfd.ModelError, match="limit of 1 MiB"):
        load(pack(b" " * 2**22))


def test_a_missing_file_suggests_a_bundled_model(tmp_path):
    with pytest.raises(rfd.ModelError, match="Did you mean 'birth-death'"):
        rfd.load("birth_death")
    with pytest.raises(rfd.ModelError, match="Is a directory"):
        rfd.load(tmp_path)


def test_a_net_file_in_full(load):
    text = """
    begin parameters
        1 n     4   # Constant
        2 total 2*n^2  # ConstantExpression
        3 k     3
    end parameters
    begin species
        1 A(b) total
        2 A(b!1).A(b!1) 0
        3 @cell::$Source() 2
    end species
    begin functions
        1 brake() k/(1 + if(All>0,All,0)/16)
    end functions
    begin reactions
        1 1,1 2 0.5*k #dimerise
        2 3 1 brake
    end reactions
    begin groups
        1 All 1,2*2
        2 Nothing
    end groups
    """
    model = load(text.encode())
    assert dict(model.species) == {"A(b)": 32, "A(b!1).A(b!1)": 0, "@cell::Source()": 2}
    assert model.default_observables == ("All", "Nothing")
    values = model.scope.initial_values([{}])
    assert [float(at_start([model.law(r)], values)[0][0]) for r in model.reactions] == [1.5 * 32 * 31, 2]
    result = rfd.sensitivity(model, [0, 1], ["total"], observables=["All", "@cell::Source()"], runs=2)
    assert result.sensitivity[0].values.tolist() == [[1], [0]] and result.expectation[1, 1] == 2

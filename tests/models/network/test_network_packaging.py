"""Compressed files, archives, submodels, and text that was pasted from a paper."""

import bz2
import gzip
import io
import subprocess
import sys
import zipfile

import pytest
from networks import birth_and_death, math

from stochcont_lab.models import Network

PLAIN = birth_and_death()
OTHER = birth_and_death("2*k")


def archive(files, **options):
    with zipfile.ZipFile(data := io.BytesIO(), "w", **{"compression": zipfile.ZIP_DEFLATED} | options) as packed:
        for name, text in files.items():
            packed.writestr(name, text)
    return data.getvalue()


def manifest(**masters):
    entry = '<content location="./{}.xml" format="http://identifiers.org/combine.specifications/sbml" master="{}"/>'
    entries = "".join(entry.format(*item) for item in masters.items())
    return f'<omexManifest xmlns="http://identifiers.org/combine.specifications/omex-manifest">{entries}</omexManifest>'


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(PLAIN.encode()),
        bz2.compress(PLAIN.encode()),
        archive({"a.xml": OTHER, "b.xml": PLAIN, "manifest.xml": manifest(a="false", b="true")}),
        archive({"in/model.xml": PLAIN, "__MACOSX/in/._model.xml": PLAIN, "in/run.xml": "<sedML/>"}),
    ],
    ids=["gz", "bz2", "combine", "zip"],
)
def test_a_packed_file_is_read_as_it_is(tmp_path, data):
    (path := tmp_path / "model").write_bytes(data)
    assert Network.from_sbml(path) == Network.from_sbml(data) == Network.from_sbml(PLAIN) != Network.from_sbml(OTHER)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (archive({"a.xml": OTHER, "b.xml": PLAIN}), r"several models \(a.xml, b.xml\)"),
        (archive({"notes.pdf": ""}), "no SBML"),
        (archive({"a.xml": PLAIN}, compression=zipfile.ZIP_LZMA), "usual deflate"),
        (gzip.compress(PLAIN.encode())[:100], "cannot be unpacked"),
    ],
    ids=["several", "none", "lzma", "cut short"],
)
def test_an_archive_is_refused_with_the_reason(data, reason):
    with pytest.raises(ValueError, match=reason):
        Network.from_sbml(data)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_what_unpacks_beyond_the_limit_is_refused_within_a_cap(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b" " * 2**22) * 2**11)  # 8 GiB
    (tmp_path / "b").write_bytes(archive({"model.xml": b" " * (2**25 + 1)}, compresslevel=1))
    program = f"""
import resource
from stochcont_lab.models import Network
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in "ab":
    try:
        Network.from_sbml({str(tmp_path)!r} + "/" + name)
    except ValueError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.count("unpacked, it is larger than 32 MiB") == 2


def composed(model, definitions=""):
    spaces = "http://www.sbml.org/sbml/level3/version1"
    head = f'xmlns="{spaces}/core" xmlns:comp="{spaces}/comp/version1" level="3" version="1" comp:required="true"'
    return f'<sbml {head}><model id="main">{model}</model>{definitions}</sbml>'


def submodels(**parts):
    listed = "".join(f'<comp:submodel comp:id="{name}" comp:modelRef="{part}"/>' for name, part in parts.items())
    return f"<comp:listOfSubmodels>{listed}</comp:listOfSubmodels>"


def external(source):
    item = f'<comp:externalModelDefinition comp:id="part" comp:source="{source}" comp:modelRef="main"/>'
    return composed(
        submodels(one="part"), f"<comp:listOfExternalModelDefinitions>{item}</comp:listOfExternalModelDefinitions>"
    )


def defined(**models):
    listed = "".join(
        f'<comp:modelDefinition id="{name}">{body}</comp:modelDefinition>' for name, body in models.items()
    )
    return f"<comp:listOfModelDefinitions>{listed}</comp:listOfModelDefinitions>"


DECAY = (
    '<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments><listOfSpecies>'
    '<species id="X" compartment="c" initialAmount="7" hasOnlySubstanceUnits="true" boundaryCondition="false" '
    'constant="false"/></listOfSpecies><listOfReactions><reaction id="r" reversible="false" fast="false">'
    '<listOfReactants><speciesReference species="X" stoichiometry="1" constant="true"/></listOfReactants>'
    f"<kineticLaw>{math('X')}</kineticLaw></reaction></listOfReactions>"
)


def test_submodels_are_flattened():
    model = Network.from_sbml(composed(submodels(a="decay", b="decay"), defined(decay=DECAY)))
    assert model.species == {"a__X": 7, "b__X": 7}


def test_submodels_come_only_from_the_files_that_came_along(tmp_path):
    files = {"top.xml": external("parts/middle.xml"), "parts/middle.xml": external("leaf.xml")}
    files |= {"parts/leaf.xml": composed(DECAY), "parts/outside.xml": external("../top.xml")}
    (tmp_path / "parts").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    del files["parts/outside.xml"]
    for source in (tmp_path / "top.xml", archive(files)):
        assert Network.from_sbml(source).species == {"one__one__X": 7}
    for source in (tmp_path / "parts/outside.xml", files["top.xml"]):
        with pytest.raises(ValueError, match="did not come with it"):
            Network.from_sbml(source)


def test_submodels_that_multiply_are_refused_before_they_do():
    doubling = {f"m{i + 1}": submodels(a=f"m{i}", b=f"m{i}") for i in range(40)}
    with pytest.raises(ValueError, match="more than 500,000 XML elements"):
        Network.from_sbml(composed(submodels(a="m40"), defined(m0=DECAY, **doubling)))
    with pytest.raises(ValueError, match="holds itself"):
        Network.from_sbml(composed(submodels(a="m"), defined(m=submodels(a="m"))))


def test_text_from_a_paper(tmp_path):
    text = "∅ → X; γ·k₁  # “as in the paper”\n2 X → ∅; 5×10⁻¹·X²\nγ\u00a0= 3; k₁ = 2e\u22121; X = 1"
    (path := tmp_path / "model.ant").write_text(text, encoding="utf-8")
    model = Network.from_antimony(str(path), "γ", size=100, values={"k₁": 3})
    assert (model.parameters["γ"], model.parameters["k1"]) == (3, 3)
    p, x = model.deterministic((1, 3))
    assert x**2 == pytest.approx(3 * p)
    with pytest.raises(ValueError, match=r"line 2 has '√' \(square root\)"):
        Network.from_antimony("=> X; 1\nX => ; √X")


def test_a_label_that_is_used_twice_gets_a_warning():
    text = "model part(X)\n J: => X; 1\nend\nJ: X => ; X # J: again\nJ: X => ; X^2\nX = 1"
    with pytest.warns(UserWarning, match="'J' is used on line 4 and again on line 5") as said:
        Network.from_antimony(text)
    assert len(said) == 1


def test_the_wrong_reader_gives_a_hint(tmp_path):
    (antimony := tmp_path / "model.ant").write_text("X => ; X; X = 1")
    (sbml := tmp_path / "model.xml.gz").write_bytes(gzip.compress(PLAIN.encode()))
    for source in (antimony, antimony.read_text()):
        with pytest.raises(ValueError, match="from_antimony"):
            Network.from_sbml(source)
    with pytest.raises(ValueError, match="from_sbml"):
        Network.from_antimony(str(sbml))
    with pytest.raises(FileNotFoundError):
        Network.from_antimony(str(tmp_path / "mistyped.ant"))

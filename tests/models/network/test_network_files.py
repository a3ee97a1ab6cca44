"""Files as users have them, and files that must be refused."""

import json
import subprocess
import sys

import pytest
from networks import SWITCH, birth_and_death, math, reaction, sbml, switch

import stochcont_lab as scl
from stochcont_lab.models import Network

PLAIN = birth_and_death()
ACCENTED = PLAIN.replace('id="X"', 'id="X" name="Protéine Ü"')
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
SYMBOL = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'


def numbers(model):
    return scl.simulate(model, None, [1, 2], replicas=8, seed=3).x.tolist()


@pytest.mark.parametrize(
    "data",
    [
        ACCENTED.encode("utf-8-sig"),
        ACCENTED.replace("\n", "\r\n").encode(),
        ACCENTED.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        ACCENTED.replace("UTF-8", "UTF-16").encode("utf-16"),
        ACCENTED.replace("UTF-8", "GB18030").encode("gb18030"),
        ACCENTED.partition("\n")[2].encode(),
    ],
    ids=["mark", "crlf", "latin", "utf-16", "multibyte", "undeclared"],
)
def test_the_encoding_makes_no_difference(tmp_path, data):
    (path := tmp_path / "modèle à moi.xml").write_bytes(data)
    model = Network.from_sbml(path, observable="Protéine Ü")
    assert numbers(model) == numbers(Network.from_sbml(PLAIN))


def test_antimony_from_windows(tmp_path):
    (path := tmp_path / "modèle.ant").write_bytes(("# réseau" + SWITCH).replace("\n", "\r\n").encode("utf-8-sig"))
    assert Network.from_antimony(path, "k1", size=200) == switch()


@pytest.mark.parametrize(("name", "k"), [("lambda", "np"), ("p", "import"), ("time", "pi"), ("x_0", "__class__")])
def test_ids_are_never_code(name, k):
    text = birth_and_death(MATH.format(f"<ci>{k}</ci>"), MATH.format(f"<ci>{name}</ci>"), name, k)
    assert numbers(Network.from_sbml(text, k, name)) == numbers(Network.from_sbml(PLAIN))


def with_rule(rule):
    return birth_and_death(rules=f"<listOfRules>{rule}</listOfRules>").replace('value="10"', 'constant="false"')


def level_3(attributes):
    core = "http://www.sbml.org/sbml/level3/version1/core"
    return f'<sbml xmlns="{core}" level="3" version="1" {attributes}><model/></sbml>'


def doubling(n):
    """Functions that call the last one twice, so that the law has 2ⁿ different terms."""
    bodies = ["x", *(f"f{i}(x + 1) + f{i}(2*x)" for i in range(n))]
    return "".join(
        f'<functionDefinition id="f{i}">{math(f"lambda(x, {body})")}</functionDefinition>'
        for i, body in enumerate(bodies)
    )


EVENT = (
    f'<listOfEvents><event id="reset"><trigger>{math("X > 5")}</trigger><listOfEventAssignments>'
    f'<eventAssignment variable="X">{math("0")}</eventAssignment></listOfEventAssignments></event></listOfEvents>'
)
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="true"'
REFUSED = {
    "event 'reset'": PLAIN.replace("</model>", f"{EVENT}</model>"),
    "rate rule for 'k'": with_rule(f'<rateRule variable="k">{math("1")}</rateRule>'),
    "algebraic rule": with_rule(f"<algebraicRule>{math('k - X')}</algebraicRule>"),
    "'k' is defined in terms of itself": with_rule(f'<assignmentRule variable="k">{math("k + 1")}</assignmentRule>'),
    "'made' depends on time": birth_and_death(MATH.format(SYMBOL.format("time"))),
    "'made' has a delay": birth_and_death(MATH.format(f"<apply>{SYMBOL.format('delay')}<ci>X</ci><cn>1</cn></apply>")),
    "'r' is marked fast": sbml({"X": 1}, [reaction("r", "X", "", "X", attributes='fast="true"')]),
    "package 'qual'": level_3(PACKAGE.format("qual")),
    "package 'unheard'": level_3(PACKAGE.format("unheard")),
    "'r' has no rate law": sbml({"X": 1}, [reaction("r", "X", "", "X").partition("<kineticLaw>")[0] + "</reaction>"]),
    "'q', which is not declared": birth_and_death("q"),
    "no value for 'k'": PLAIN.replace('value="10"', ""),
    "starts at -1": birth_and_death(first=-1),
    "not valid SBML": PLAIN.replace('value="10"', 'value="1,5"'),
    "truncated": PLAIN[: len(PLAIN) // 2],
    "web page": "<!DOCTYPE html>\n<html><body>Not found<br></body></html>",
    "not SBML": "<cellml/>",
    "entities": PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.xml">]><sbml'),
    "more than 5,000 species": sbml({f"S{i}": 1 for i in range(5001)}, []),
    "cannot be unpacked": "PK\x03\x04",
    "empty": " ",
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_followed_is_refused_by_name(reason):
    with pytest.raises(ValueError, match=reason):
        Network.from_sbml(REFUSED[reason].encode())


def test_events_can_be_ignored():
    with pytest.raises(ValueError, match="ignore_events=True"):
        Network.from_sbml(REFUSED["event 'reset'"])
    assert Network.from_sbml(REFUSED["event 'reset'"], ignore_events=True) == Network.from_sbml(PLAIN)


def test_data_from_before_initial_values_and_supplies_still_load():
    """This is how X → ∅ at the rate X, from X = 3, was saved. It is still the network that its file gives."""
    nodes = [["number", 1.0], ["constant", 0, 0], ["amount", 0], ["div", 2, 1], ["number", -1.0], ["number", 3.0]]
    scheme = {"nodes": nodes, "constants": [["cell", "", 1]], "species": [["X", "", 3]], "initial": [5], "ruled": []}
    scheme["reactions"] = [["'r'", 3, [[0, 4]]]]
    data = {
        "scheme": scheme,
        "origin": ["sbml", "a.xml"],
        **dict.fromkeys(["parameter", "observable", "size", "values"]),
    }
    assert Network.from_data(data) == Network.from_sbml(sbml({"X": 3}, [reaction("r", "X", "", "X")]))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("X => ; k*X +* 2", "line 1"),
        ("X => ; X; X = 1; at (X < 1): X = 5", "event"),
        ('import "other.ant"', "imports another file"),
        ("X => ; " + "(" * 10_000 + "X" + ")" * 10_000, "nested more than"),
    ],
    ids=["syntax", "event", "import", "deep"],
)
def test_antimony_is_refused_too(text, reason):
    with pytest.raises(ValueError, match=reason):
        Network.from_antimony(text)


def test_a_formula_may_be_long_and_deep():
    law = "<apply><plus/><cn>0</cn>" * 900 + "<ci>k</ci>" + "</apply>" * 900
    assert numbers(Network.from_sbml(birth_and_death(MATH.format(law)))) == numbers(Network.from_sbml(PLAIN))


def test_functions_that_multiply_without_end_are_refused(monkeypatch):
    monkeypatch.setattr("stochcont_lab.models._network.sbml.MAX_NODES", 5000)
    with pytest.raises(ValueError, match="more than 5,000 terms"):
        Network.from_sbml(birth_and_death("f40(X)", functions=doubling(40)))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_files_that_would_exhaust_the_memory_are_refused_within_a_cap(tmp_path):
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
    files = {
        "entities": f'<!DOCTYPE sbml [<!ENTITY e0 "ha">{entities}]><sbml>&e12;</sbml>',
        "nested": birth_and_death(MATH.format("<apply><minus/>" * 10_000 + "<ci>k</ci>" + "</apply>" * 10_000)),
        "too long": birth_and_death(MATH.format("<apply><plus/>" + "<ci>k</ci>" * 100_000 + "</apply>")),
        "larger": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with (tmp_path / "larger").open("wb") as file:
        file.truncate(2**33)
    program = f"""
import resource
from stochcont_lab.models import Network
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in {list(files)}:
    try:
        Network.from_sbml({str(tmp_path)!r} + "/" + name)
    except ValueError as error:
        print(str(error).partition(": ")[2])
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert all(name in line for name, line in zip(files, printed.splitlines(), strict=True))


def test_unknown_names_list_the_valid_ones():
    own = '<parameter id="d" value="1"/>'
    reactions = [
        reaction("a", "X", "", "d*X", own=own, attributes='name="decay"'),
        reaction("b", "", "X", "d", own=own),
    ]
    model = Network.from_sbml(sbml({"X": 5}, reactions, '<parameter id="idle" value="1"/>'))
    assert model.replace(parameter="decay.d") == model.replace(parameter="a.d") != model.replace(parameter="b.d")
    for arguments, message in [
        ({"parameter": "e"}, "unknown parameter 'e'; choose from .*'a.d', 'b.d'"),
        ({"parameter": "d"}, "ambiguous; choose from 'a.d', 'b.d'"),
        ({"parameter": "X"}, "since reactions change it"),
        ({"parameter": "idle"}, "no rate depends on 'idle'"),
        ({"observable": ["X", "Z"]}, "unknown species 'Z'; choose from 'X'"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.replace(**arguments)
    with pytest.raises(ValueError, match=r"can only be simulated; give it one of 'a\.d'"):
        scl.Continuation(model, 1, (0, 2))
    with pytest.raises(ValueError, match="p must be None"):
        scl.simulate(model, 1.0, [1])


@pytest.mark.parametrize(
    ("k", "first", "advice"), [(1e-9, 0, "few. Try size=2e\\+12"), (1e20, 1e20, "many. Try size=2e-17")]
)
def test_absurd_counts_come_with_a_size_to_try(k, first, advice):
    with pytest.raises(ValueError, match=advice):
        Network.from_sbml(birth_and_death(first=first), values={"k": k * 1.001})


def test_a_branch_of_a_few_molecules_gets_a_warning():
    with pytest.warns(UserWarning, match=r"too few to follow a branch\. Try size=500"):
        scl.Continuation(switch().replace(size=None), 8, (4, 10))


@pytest.mark.parametrize("node", [["mul", 0, 10**6], ["amount", 99], ["amount", -1], ["eval", 0], ["number", "1"]])
def test_damaged_data_never_reach_a_kernel(node):
    data = json.loads(json.dumps(switch().to_data()))
    assert Network.from_data(data) == switch()
    data["scheme"]["nodes"][-1] = node
    with pytest.raises(ValueError, match="damaged"):
        Network.from_data(data)

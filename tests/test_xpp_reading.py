"""How .ode files are saved, what is refused, and what happens to damaged ones."""

import codecs
import re
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.dynamics.flat import FlatSystem
from jaxpop.xpp.equations import Equations
from jaxpop.xpp.symbols import SymbolTable

DATA = Path(__file__).parent / "data" / "xpp"
PLAIN = """\
# Größe des Bestands\x85 par r=9
par r=2.5,k=4
f(u)=r*u*\\
 (1-u/k)
x'=f(x)+y
y'=x/8
aux both=x+y
init x=0.5
y(0)=0.25
@ meth=discrete
done
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **beside):
        path = tmp_path / "model.ode"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jp.read_xpp(path, **beside)

    return read


SAVED = {
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "bom": PLAIN.partition("\n")[2].encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "utf-16-be unmarked": PLAIN.encode("utf-16-be"),
    "latin-1": PLAIN.encode("latin-1"),
    "tabs": PLAIN.replace(" ", "\t").replace("\n", "\t\n\t"),
    "no-break spaces": PLAIN.replace(" ", "\xa0"),
    "spaces round =": PLAIN.replace("=", " = ").replace(",", " , "),
    "no done": PLAIN.removesuffix("\ndone\n"),
    "dos end mark": PLAIN.removesuffix("done\n") + "\x1a",
    "remarks": PLAIN.replace("\n", " # a=1 (\n"),
    "upper-case keywords": re.sub("par|aux|init|meth|disc|done", lambda m: m[0].upper(), PLAIN),
}


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_the_same_model(read, way):
    model = read(SAVED[way])
    assert (model.state, model.params) == ({"x": 0.5, "y": 0.25}, {"r": 2.5, "k": 4})
    assert FlatSystem(model) == FlatSystem(read(PLAIN))
    assert list(model.observables) == ["both"]


def test_a_file_in_capitals_is_the_same_model(read):
    assert read(PLAIN.upper()).advance() == {"X": 2.5 * 0.5 * 0.875 + 0.25, "Y": 0.0625}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wiener w", "Wiener noise"),
        ("y'=RAN (1)", "noise (`ran`)"),
        ("f(u)=normal(0,u)\ny'=f(x)", "noise (`normal`)"),
        ("y'=delay(y,2)", "a delay"),
        ("u=delay(x,1)\naux v=u\ny'=u", "a delay"),
        ("y'=delay(y,2)\ny(0)=sin(t)", "a delay outside a differential equation (`delay`)"),
        ("!b=ran(1)", "noise (`ran`)"),
        ("variables y=1", "XPPAUT's old format"),
        ("markov z 2\n{0} {1}\n{1} {0}", "a Markov chain"),
        ("table w % 3 0 1 x", "a table cannot read"),
        ("table w % 3 1 1 t", "from a low end"),
        ("table w @ 3 0 1 5 6", "every value"),
        ("table w ../w.tab", "no file in the model's folder"),
        ("global 1 x-1 {x=0}", "a global flag in a map"),
        ("global 1 x-1 {arret=1}", "stops the run"),
        ("global 1 x-1 x=0", "write a global flag as"),
        ("y(t)=int{exp(-t)#x}", "a Volterra integral"),
        ("0=x-1", "an algebraic equation"),
        ("special k=conv(even,5,2,w,x)", "a special array function"),
        ("export {x} {y}", "a compiled library"),
        ("#include more.ode", "included files"),
        ("y(t+1)=t", "depends on the time t"),
        # XPPAUT takes each of these for something that its writer did not mean.
        ("par b=1/2", "write !name=formula"),
        ("par b=0,5", "takes plain numbers"),
        ("par b=1d2", "takes plain numbers"),
        ("x(0)=a", "give a plain number"),
        ("u=u+1\ny'=u", "depends on itself (`u`)"),
        ("!b=2*x", "cannot read 'x'"),
        ("y'=x&not(a)", "write (not(...))"),
        ("y'=sum(1,2)of(sum(1,3)of(x)*i')", "after an inner sum"),
        ("y'=shift(x,2)", "lies outside x to y"),
        ("y[1..2]'=[j/2]", "cannot read the array subscript"),
        ("y[2..1]'=1", "runs backwards"),
        # Slips.
        ("y'=2x", "write products with *"),
        ("y'=(x+1", "parentheses do not match"),
        ("y'=x×2", "U+00D7"),
        ("\x1b[32my'=x", "control character U+001B"),
        ("*(1-x)", "end a line with \\"),
        ("y'=aa", "did you mean 'a'"),
        ("y'=sine(x)", "did you mean 'sin'"),
        ("y'=a(1-x)", "write a*(...)"),
        ("y'=max(x)", "takes 2 arguments"),
        ("y'=z\naux z=x", "cannot read the aux"),
        ("par A=2", "already defined on line 1"),
        ("par pi=3", "a name of XPPAUT's own"),
        ("init z=1", "unknown variable 'z'"),
        ("y(n+1)=x", "write y(t+1)="),
        ("f(u)=f(u)\ny'=f(x)", "recursive"),
        ("!b=b+1", "a cycle"),
        ("y'=1e999", "too large"),
        ("%[1..2]\ny[j]'=1", "never closed"),
        ("y'=__import__('os')", "cannot read"),
        # Limits.
        ("y[1..1000000]'=1", "limit of 20,000 statements"),
        (f"y[1..{'9' * 5000}]'=1", "limit of 20,000 statements"),
        (f"y[1..5000]'={'x+' * 500}x", "1,048,576 characters"),
        (f"y'={'(' * 5000}x{')' * 5000}", "nested past the limit of 64"),
        ("y'=f400(x)\nf0(u)=u\nf[1..400](u)=f[j-1](u)", "nested past the limit of 256"),
        ("y'=f60(x)\nf0(u)=u\nf[1..60](u)=f[j-1](u)+f[j-1](2*u)", "300,000 operations"),
        ("y'=sum(1,1e12)of(x)", "10,000,000 terms"),
        ("y'=sum(1,1e4)of(sum(1,1e4)of(x))", "10,000,000 terms"),
    ],
    ids=lambda text: text[:24],
)
def test_a_refusal_gives_the_file_the_line_and_the_cause(read, line, message):
    with pytest.raises(ValueError, match=rf"model\.ode, line 3: .*{re.escape(message)}"):
        read(f"par a=1\nx(t+1)=a*x\n{line}\n")


def test_what_is_no_model_file_is_refused(read, tmp_path):
    with pytest.raises(ValueError, match="size limit of 1,048,576 bytes"):
        read("x(t+1)=x\n" + "# padding\n" * 110_000)
    with pytest.raises(ValueError, match="no equation"):
        read("")
    with pytest.raises(ValueError, match="no model file"):
        jp.read_xpp(tmp_path / "absent.ode")
    with pytest.raises(ValueError, match="cannot read"):
        jp.read_xpp(tmp_path)


def test_files_just_within_the_limits_are_read(read):
    assert read(f"x(t+1)={'1+' * 20_000}1").advance() == {"x": 20_001}
    assert read(f"x(t+1)={'1+1*(' * 64}x{')' * 64}").advance() == {"x": 64}
    assert read("x(t+1)=f250(x)+1\nf0(u)=u\nf[1..250](u)=f[j-1](u)").advance() == {"x": 1}


def test_a_file_of_carriage_returns_is_read_in_linear_time(read):
    began = time.process_time()
    assert read("x(t+1)=1" + "\r" * 100_000 + "init x=2").state == {"x": 2}
    assert time.process_time() - began < 5


def test_a_message_stays_short_whatever_it_quotes(read):
    with pytest.raises(ValueError, match=r"line 2: derived .* give one a number") as error:
        read("x'=x\n!a0=a900\n!a[1..900]=a[j-1]")
    assert len(str(error.value)) < 800


def test_repeated_names_are_numbered(read):
    model = read("x(t+1)=x\npar q_3=1\n" + "aux q=x\n" * 4)
    assert list(model.observables) == ["q", "q_2", "q_4", "q_5"]


def test_the_files_of_tables_have_one_limit(read, tmp_path):
    (tmp_path / "a.tab").write_text("2\n0\n1\n5\n6" + " " * 10**6)
    assert read("x(t+1)=k4(x)\ntable k[1..4] a.tab").advance() == {"x": 5}
    with pytest.raises(ValueError, match="line 2: the tables' files pass the limit"):
        read("x(t+1)=x\ntable k[1..5000] a.tab")


SAMPLES = [path.read_text() for path in sorted(DATA.glob("*.ode"))]
PIECES = [
    *"()[]{},=+-*/^&|<>!'\\#%@\". \t\n\r\x000",
    *["..", "[j]", "[1..3]", "(t+1)", "(0)", "i'", "1e308", "0/0", "ln(-1)", "t", "x", "é", "²"],
    *["par ", "init ", "aux ", "done", "sum(", ")of(", "if(", ")then(", ")else(", "shift(", "not"],
    *["table ", "global ", "inf", "\u2212", "[0,1]", "kg"],
]


@st.composite
def damaged(draw):
    text = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 3))):
        place, lost = draw(st.integers(0, len(text))), draw(st.integers(0, 6))
        text = text[:place] + draw(st.sampled_from(["", *PIECES])) + text[place + lost :]
    return text.encode()


formulas = st.recursive(
    st.sampled_from(["x", "a", "t", "i'", "0", "2", "(-1)", "1e308", "ln(0)", "sqrt(-1)", "f(x)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}}{operator}{{}})" for operator in "+-*/^<&|"),
                *["sum({},{})of({})", "sum(1,300)of({})", "if({})then({})else({})", "mod({},{})"],
                *["shift(a,{})", "shift(x,{})", "erf({})", "(not({}))", "(-{})"],
            ]
        ),
        inner,
        inner,
        inner,
    ),
    max_leaves=12,
)
numbers = st.sampled_from(["0", "2", "-1", "1e308", "1e-320", "1e9", "inf", "nan", "1e", "3kg"])
statements = st.builds(
    str.format,
    st.sampled_from(
        [
            *["table f % {0} {1} {2} {3}", "table f @ 2 {0} {1} {2} {0}", "table f {0}"],
            *["global 1 {3} {{a={3}}}", "global 0 t {{x={3}}}", "par b={0}[{1},{2}]", "!b={3}"],
            *["z[{0}..{1}]'={3}", "aux x={3}", "@ t0={0}, fold=x, tor_per={1}", "x(0)={0}"],
        ]
    ),
    numbers,
    numbers,
    numbers,
    formulas,
)
files = st.one_of(
    st.lists(statements, max_size=3).map(lambda rest: "\n".join(["par a=2\nx'=a", *rest]).encode()),
    damaged(),
    st.binary(max_size=60),
    st.lists(st.sampled_from(PIECES), max_size=30).map(lambda parts: "".join(parts).encode()),
    st.builds(lambda f, g: f"par a=2\nf(u)={f}\nx(t+1)={g}".encode(), formulas, formulas),
)


def ends_well(content, path, use):
    path.write_bytes(content)
    try:
        equations = Equations(SymbolTable(path))
    except ValueError as error:
        assert re.match(rf"{re.escape(str(path))}, line \d+: \S", str(error))
        assert len(str(error)) < len(str(path)) + 600
    else:
        assert equations.state
        use(equations)


@pytest.mark.filterwarnings("ignore:.*fuzz.ode, line")
@settings(max_examples=150, suppress_health_check=list(HealthCheck))
@given(content=files)
def test_any_text_ends_in_equations_or_a_located_error(content, tmp_path):
    ends_well(content, tmp_path / "fuzz.ode", lambda equations: None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fuzz.ode, line")
@settings(max_examples=600, suppress_health_check=list(HealthCheck))
@given(content=files)
def test_whatever_is_read_can_be_traced(content, tmp_path):
    def trace(equations):
        try:
            model = jp.read_xpp(equations.symbols.path, length=4)
        except ValueError as error:
            assert re.search(r"line \d+: .* does not repeat", str(error))
        else:
            assert FlatSystem(model).traced.code_key

    ends_well(content, tmp_path / "fuzz.ode", trace)


def test_a_unicode_minus_and_letters_after_a_number(tmp_path):
    (path := tmp_path / "a.ode").write_text("x(t+1)=x\u22121\ninit x=\u22122.5kg\n", "utf-8")
    with pytest.warns(UserWarning, match=r"line 2: -2\.5kg is read as -2\.5"):
        assert jp.read_xpp(path).advance() == {"x": -3.5}


def test_a_table_within_the_file(tmp_path):
    (path := tmp_path / "a.ode").write_text("table k @ 3 0 1 5 7 2\nx(t+1)=k(x)")
    model = jp.read_xpp(path)
    assert [model.advance({"x": x})["x"] for x in (-0.5, 0.25, 1, 1.5)] == [3, 6, 2, -3]


def test_a_range_that_xppaut_takes_for_digits(tmp_path):
    (path := tmp_path / "a.ode").write_text("par a=2[0,5], b=3 [1,4]\nx(t+1)=a*b")
    with pytest.warns(UserWarning, match="2 is read as written, though XPPAUT 6.11b takes 20"):
        assert jp.read_xpp(path).advance() == {"x": 6}

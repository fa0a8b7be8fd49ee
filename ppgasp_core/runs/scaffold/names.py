"""What the names of simulators' files, variables and columns say."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Kind = Literal["depth", "deposit", "level", "unknown", "other", "ground"]

# Matched against whole words. The match that ends last counts, as "depth averaged velocity" is a velocity;
# of those that end together, the first one here.
_KINDS: tuple[tuple[Kind, str], ...] = (
    ("other", r"time of .*|.* at max.*|(cloud|wave|plume|layer|initial|release) (height|load|depth|thickness)"),
    ("other", r"(his|rst|net|range|mass|mask|msk|gauges?|stations?|hydrograph|params?|config|inputs?|info)( \d+)?"),
    ("other", r"\w*(vel|velocity|speed|momentum|flux|pressure|energy|haz|hazard|time|stress)|vitesse.*|discharge"),
    ("other", r"[uv]|[uvq][xy]|[vqt] ?max|max ?vcd?|(max|init|total)tm|arrival|duration|temp|temperature|froude"),
    ("other", r"pfv|ppr|pta|pke|[vpt]flow[xy]?|treach|basechange|hentr\w*|hrelease|pdyn|maxwvel|(min|max)(pr|rs)"),
    ("other", r"friction|manning|roughness|ashcon|area|erosion|ers|fort (6[124]|7\d|1\d|2\d)|error|frottement"),
    ("other", r"min(imum)?\b(?! elevation).*|courant|(boundary|starting) .*"),
    ("ground", r"(bed|bottom|ground) (level|elevation)|minimum elevation|flowelem bl|bedlevel|zb|bottom|fond"),
    ("level", r"(water|free) ?(level|surface)( elevation)?|surface (elevation|libre|height.*)|cote.*|max ?elev?\w*"),
    ("level", r"level|stage|zeta|eta|ssh|wse|wsel|wl|zs|zsmax|mesh \d d s 1|mxe|fort 63"),
    ("ground", r"elev|elevation|dem|dtm|terrain|topo|topography|ground|bed|bathy|bathymetry|geo"),
    ("deposit", r"deposit( file)?|depothick|(mass )?load(ing)?|kg m 2|tephra|dep"),
    ("depth", r"\w*depth|\w*height|\w*heightrecord|thickness|hauteur.*|inundation|h|hmax|maxh|hflow|pft|pfd|ft|wd"),
)
_PEAK = r"max\w*|\w*max|peak|pft|pfd|mxe|\w*record|fin|final"
_BARE_PEAK = r"\b(max|maximum|peak|fgmax|valuemax)( \d+)*( (asc|tiff?|nc|txt|dat|csv|xyz|npy|grd))?( gz)?$"
_AFTER_A_GROUND = r"( (c|z|m|ft|nodes?|faces?|cells?|\d+))*"
_FINAL = r"fin|final"
_RANKS: list[tuple[Kind, bool]] = [
    ("depth", True),
    ("unknown", True),
    ("level", True),
    ("deposit", True),
    ("deposit", False),
    ("depth", False),
    ("level", False),
    ("unknown", False),
    ("other", True),
    ("other", False),
]
# Names that mean the ground only beside these levels, and whether they count downwards.
_GROUNDS_BESIDE = {"zeta": {"depth": True, "h": True}, "zeta_max": {"depth": True}, "stage": {"z": False}}
_LAYOUT = r"(.* )?(x|y|lon|lat|east(ing)?|north(ing)?|nodes|coordinate|indexes|range)|time|crs|mesh( \d d)?|run"
_RUN_WORDS = (
    r"(run|sim|simulation|case|member|ens|scenario|event|job|task|sample|trial|exp|experiment|plan|storm|row"
    r"|reali[sz]ation)"
)
_COUNT_WORDS = r"(id|index|idx|no|nr|num|number|name|hash)"
_REMARKS = (
    r"(.* )?(notes?|comments?|remarks?|description|label|status|path|file|filename|folder|directory|date|timestamp"
    r"|host|hostname|user|author|seed|batch|exit code|(run|wall|cpu) ?time( \w+)?|elapsed( \w+)?)"
    # AvaFrame adds what each run cost to its table.
    r"|time (loop|force|force sph|pos|neigh|field)|n (save|iter|part)"
)


@dataclass(frozen=True)
class Meaning:
    kind: Kind
    peak: bool
    """It is the largest value over time, or a final deposit."""
    downward: bool = False
    """A ground that may be given as its depth below the datum."""

    @property
    def rank(self) -> int:
        """Lower is better for a hazard map."""
        return _RANKS.index((self.kind, self.peak)) if self.kind != "ground" else len(_RANKS)

    @property
    def wanted(self) -> bool:
        return self.kind not in ("other", "ground")

    def __str__(self) -> str:
        if self.kind in ("unknown", "other", "ground"):
            return "a peak value" if self.peak and self.wanted else "no depth or level"
        return f"a {'peak ' * (self.peak and self.kind != 'deposit')}{self.kind}"


def words(name: str) -> str:
    """maxDepth_2 gives "max depth 2"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def says(pattern: str, name: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", words(name)))


@lru_cache(maxsize=4096)
def meaning(path: str, is_file: bool = True) -> Meaning:
    """Of a file or variable. Its folders or groups count where its own name says nothing."""
    for name in reversed(path.split("/")):
        found = [
            (-match.end(), at, kind)
            for at, (kind, pattern) in enumerate(_KINDS)
            for match in re.finditer(rf"\b({pattern})\b", words(name))
        ]
        kind: Kind = min(found)[2] if found else "unknown"
        peak = says(_PEAK, name) and (kind == "deposit" or not says(_FINAL, name))
        rest = words(name)[-min(found)[0] :] if found else ""
        # The ground has no peak, and "bed shear" is no ground.
        if kind == "ground" and (peak or (not is_file and not re.fullmatch(_AFTER_A_GROUND, rest))):
            kind = "unknown"
        if kind == "unknown":
            peak = bool(re.search(_BARE_PEAK, words(name)))
        if found or peak:
            return Meaning(kind, peak)
    return Meaning("unknown", False)


def meanings(variables: list[str]) -> dict[str, Meaning]:
    """Of the variables of one file."""
    beds = {name: True for name in variables if says(r"bathy\w*", name)}
    for level in variables:
        beds |= _GROUNDS_BESIDE.get(level, {})
    return {
        name: Meaning("ground", False, beds[name]) if name in beds else meaning(_own_name(name), False)
        for name in variables
    }


def _own_name(variable: str) -> str:
    """Without its groups. The slash in kg/m2 makes none."""
    return variable.replace("/", " ") if says("kg m 2", variable) else variable.rpartition("/")[2]


def is_position(variable: str) -> bool:
    """Or another of the variables that only lay the output out."""
    return bool(re.fullmatch(_LAYOUT, words(variable.rpartition("/")[2])))


def names_runs(column: str) -> bool:
    return bool(re.fullmatch(rf"{_RUN_WORDS}s?( ?{_COUNT_WORDS})?|{_COUNT_WORDS}|.* id|i", words(column)))


def is_remark(column: str) -> bool:
    """It is about how a run was made or went, and did not decide its output."""
    return bool(re.fullmatch(_REMARKS, words(column)))

import re
from pathlib import Path

import hardiflow
from hardiflow.reports.citations import Reference, bibliography, known_references, methods_markdown

PACKAGE = Path(hardiflow.__file__).parent


def test_only_what_ran_is_described_and_cited_and_each_once():
    step = {"Text": "It was\n denoised [@veraart2016; @neuman2014]."}
    records = [step, {"Text": ""}, step]
    text = methods_markdown(records)
    assert text.count("It was denoised (Veraart et al., 2016; Neuman, 2014).") == 1
    assert "Denoising of diffusion MRI using random matrix theory. NeuroImage 142:394" in text
    keys = re.findall(r"^@\w+\{(\w+)", bibliography(records), re.MULTILINE)
    assert keys == ["gorgolewski2011", "neuman2014", "veraart2016"]


def test_two_authors_are_both_named():
    entry = "@article{a,\n author = {van Dam, Jean-Luc and Ada B. King},\n year = 1999,\n"
    reference = Reference(entry + " title = {On {MRI}}, journal = {J}, doi = {10.1/x}}")
    assert reference.label == "van Dam and King, 1999"
    assert reference.text == "van Dam JL, King AB (1999). On MRI. J. doi:10.1/x"


def test_every_key_in_the_code_has_one_whole_entry():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    cited = set(re.findall(r"(?:\[|; )@([a-z]+\d{4}\w*)", source))
    known = known_references()
    assert len(cited) > 5
    assert cited <= set(known)
    entries = (PACKAGE / "reports/references.bib").read_text(encoding="utf-8")
    assert len(re.findall("^@", entries, re.MULTILINE)) == len(known)
    for reference in known.values():
        assert re.fullmatch(r"\S.+ \(\d{4}\)\. \S.+\. \S.+", reference.text), reference.bibtex


def test_a_method_with_other_values_in_another_branch_names_its_branch():
    records = [
        {"Method": "det", "Branch": {"fodf": fodf, "tracker": "det"}, "Text": f"It ended at {at}."}
        for fodf, at in (("csd", 1), ("qball", 2))
    ]
    assert "For csd · det: It ended at 1. For qball · det: It ended at 2." in methods_markdown(
        records
    )
    assert "For " not in methods_markdown(records[:1])

"""A `Predictor` as an FMI 2.0 co-simulation unit: its C source, and a binary if there is a compiler."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hrk_torch.models.frozen.c_source import c_source, render
from hrk_torch.models.frozen.description import Description
from hrk_torch.models.frozen.tables import Tables

# Each system's name in FMI 2.0 and in a platform tuple, and the suffix of its libraries.
SYSTEMS = {
    "Linux": ("linux", "linux", ".so"),
    "Darwin": ("darwin", "darwin", ".dylib"),
    "Windows": ("win", "windows", ".dll"),
}
X86_BITS = {"x86_64": 64, "amd64": 64, "x86": 32, "i386": 32, "i686": 32}
OTHER_PROCESSORS = {"aarch64": "aarch64", "arm64": "aarch64", "armv7l": "aarch32"}
_REFERENCES = ["const reference *", "size_t"]
_IF_NONE = "b ? FAILED : OK"
# The functions that the standard requires and a model without state has no work for: their parameters and results.
IDLE: dict[str, tuple[list[str], str]] = {
    "SetDebugLogging": (["int", "size_t", "const char *const *"], "OK"),
    "SetupExperiment": (["int", "double", "double", "int", "double"], "OK"),
    "EnterInitializationMode": ([], "OK"),
    "ExitInitializationMode": ([], "OK"),
    "Terminate": ([], "OK"),
    "DoStep": (["double", "double", "int"], "OK"),
    "GetString": ([*_REFERENCES, "const char **"], _IF_NONE),
    "SetString": ([*_REFERENCES, "const char *const *"], _IF_NONE),
    "SetBoolean": ([*_REFERENCES, "const int *"], _IF_NONE),
    "GetFMUstate": (["void **"], "FAILED"),
    "SetFMUstate": (["void *"], "FAILED"),
    "FreeFMUstate": (["void **"], "FAILED"),
    "SerializedFMUstateSize": (["void *", "size_t *"], "FAILED"),
    "SerializeFMUstate": (["void *", "char *", "size_t"], "FAILED"),
    "DeSerializeFMUstate": (["const char *", "size_t", "void **"], "FAILED"),
    "SetRealInputDerivatives": ([*_REFERENCES, "const int *", "const double *"], "FAILED"),
    "GetRealOutputDerivatives": ([*_REFERENCES, "const int *", "double *"], "FAILED"),
    "GetDirectionalDerivative": ([*_REFERENCES, *_REFERENCES, "const double *", "double *"], "FAILED"),
    "CancelStep": ([], "FAILED"),
    "GetStatus": (["int", "int *"], "DISCARD"),
    "GetRealStatus": (["int", "double *"], "DISCARD"),
    "GetIntegerStatus": (["int", "int *"], "DISCARD"),
    "GetBooleanStatus": (["int", "int *"], "DISCARD"),
    "GetStringStatus": (["int", "const char **"], "DISCARD"),
}


def _legal(text: str) -> str:
    """Put a space for each character that a name in XML cannot hold."""
    return re.sub("[\\x00-\\x1f\\ud800-\\udfff\\ufffe\\uffff]", " ", text)


def _add_variable(variables: Element, name: str, causality: str, description: str, kind: str, **values: str) -> None:
    name = _legal(name) or "_"
    taken = {one.get("name") for one in variables}
    while name in taken:
        name += "_"
    variable = SubElement(
        variables,
        "ScalarVariable",
        name=name,
        valueReference=str(len(variables)),
        description=_legal(description),
        causality=causality,
        variability="continuous" if kind == "Real" else "discrete",
    )
    SubElement(variable, kind, values)


def _unit(unit: str | None) -> dict[str, str]:
    return {"unit": _legal(unit)} if unit else {}


def _model_description(about: Description, name: str, guid: str) -> bytes:
    summary = f"A fitted {about.kind} of {about.runs} runs, with the checksum {about.checksum}"
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=_legal(summary),
        generationTool="hrk_torch",
    )
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=name,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
    )
    SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{name}.c")
    labels = [one.unit for one in about.inputs] + [one.unit for one in about.outputs]
    if units := dict.fromkeys(_legal(unit) for unit in labels if unit):
        SubElement(root, "UnitDefinitions").extend([Element("Unit", name=unit) for unit in units])
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    variables = SubElement(root, "ModelVariables")
    for one in about.inputs:
        if one.levels is None:
            words = f"The runs span {one.low:.6g} to {one.high:.6g}"
            _add_variable(variables, one.name, "input", words, "Real", start=repr(one.typical), **_unit(one.unit))
        else:
            words = ", ".join(f"{i} for {level}" for i, level in enumerate(one.levels))
            _add_variable(
                variables,
                one.name,
                "input",
                words,
                "Integer",
                start=f"{one.typical:.0f}",
                min="0",
                max=f"{one.high:.0f}",
            )
    for output in about.outputs:
        words = f"The median. Left-out runs are missed by {output.error:.3g}. {output.verdict}"
        _add_variable(variables, output.name, "output", words, "Real", **_unit(output.unit))
    for end in ("lower", "upper"):
        words = f"The {end} end of the 95% interval of {about.interval_of}"
        for output in about.outputs:
            _add_variable(variables, f"{output.name}_{end}", "output", words, "Real", **_unit(output.unit))
    _add_variable(variables, "outside", "output", "Whether an input is well outside the runs", "Boolean")
    structure = SubElement(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, section)
        for index in range(len(about.inputs), len(variables)):
            SubElement(unknowns, "Unknown", index=str(index + 1))
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _platform() -> tuple[str, str] | None:
    """Return the folder and the suffix of this machine's binaries. Names such as linux64 are for x86 alone."""
    machine = platform.machine().lower()
    if platform.system() not in SYSTEMS or machine not in X86_BITS | OTHER_PROCESSORS:
        return None
    short, long, suffix = SYSTEMS[platform.system()]
    return f"{short}{X86_BITS[machine]}" if machine in X86_BITS else f"{OTHER_PROCESSORS[machine]}-{long}", suffix


def _warn_of_no_binary(reason: str) -> None:
    warnings.warn(
        f"{reason}, so the FMU has its source and no binary. Set CC to gcc or clang, and export again; or let the "
        "importing tool compile it.",
        stacklevel=7,
    )


def _compiled(sources: Path, name: str) -> tuple[str, Path] | None:
    """Return a binary's place in the unit and on the disk, or warn that there is none."""
    given = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = given or [found for found in map(shutil.which, ("cc", "gcc", "clang")) if found][:1]
    if not compiler or not shutil.which(compiler[0]) or (place := _platform()) is None:
        _warn_of_no_binary("No C compiler was found for a platform that FMI names")
        return None
    folder, suffix = place
    binary = sources / f"{name}{suffix}"
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
    command = [*compiler, *flags, "-o", binary.name, f"{name}.c", "-lm"]
    result = subprocess.run(command, cwd=sources, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode or not binary.exists():
        _warn_of_no_binary(f"{compiler[0]} failed ({' '.join(result.stderr[-300:].split())})")
        return None
    return f"binaries/{folder}/{binary.name}", binary


def write_fmu(tables: Tables, about: Description, name: str, path: Path) -> None:
    """Write the unit."""
    model = c_source(tables, about, name)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model)}}}"
    interface = render("fmu.c.jinja", name=name, guid=guid, starts=[one.typical for one in about.inputs], idle=IDLE)
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _model_description(about, name, guid))
        for file, text in ((f"{name}_model.c", model), (f"{name}.c", interface)):
            (Path(folder) / file).write_text(text, "ascii")
            archive.writestr(f"sources/{file}", text)
        if binary := _compiled(Path(folder), name):
            archive.write(binary[1], binary[0])

"""torchss predict: what a saved fit expects of new rows."""

from torchss.api.fitted import contents_of
from torchss.cli.checks import data_file
from torchss.cli.common import load_fit, tell, tell_of_formulas, write_sheet
from torchss.cli.options import PredictOptions
from torchss.data.ingest.keys import read_keys
from torchss.data.new_rows import NewRows
from torchss.diagnostics.signal import prediction_checks
from torchss.display.description import event_lines
from torchss.display.sentences import warning_sentences
from torchss.errors import InputError
from torchss.io.readers import open_table
from torchss.io.spreadsheet import csv_text
from torchss.nuisance.prediction import predict_rows, quantile_levels


def predict(options: PredictOptions) -> str:
    """Return the predictions as CSV text, or write them to --output and say so."""
    assert options.file is not None and options.load is not None
    table = open_table(data_file(options.file, options), "the new rows")
    keys = None if options.key is None else read_keys([table], options.key)
    fit = load_fit(options.load, options)
    contents = contents_of(fit)
    levels = quantile_levels(options.quantiles, contents.fits, contents.settings.outcome_model)
    rows = NewRows(contents.study, table)
    frame = predict_rows(contents.study, contents.fits, rows, levels, contents.device)
    if keys is not None:
        if keys.name in frame:
            raise InputError(f"The key {keys.name!r} has the name of a column of predictions. Rename it.")
        frame.insert(0, keys.name, keys)
    tell("note", [*table.notes, *event_lines(contents.study)])
    findings = [*rows.findings(), *prediction_checks(contents.evidence(0))]
    tell("warning", (*fit.warnings, *warning_sentences(findings)))
    if options.output is not None:
        write_sheet(options.output, frame)
        return f"Wrote {options.output}: predictions for {len(frame):,} rows."
    text, marked = csv_text(frame, line_end="\n")
    tell_of_formulas(marked)
    return text.removesuffix("\n")

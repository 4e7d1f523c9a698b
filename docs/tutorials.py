"""A hook for MkDocs: it runs each notebook, and gives the site a page with its results."""

import tempfile
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbconvert import MarkdownExporter


def on_files(files, config):
    for source in Path(config.docs_dir).glob("*.ipynb"):
        notebook = nbformat.read(source, 4)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
        for cell in notebook.cells:  # progress bars and the live workbench need a kernel
            if cell.cell_type == "code":
                cell.outputs = [each for each in cell.outputs if _is_static(each)]
        page, made = MarkdownExporter().from_notebook_node(notebook, {"unique_key": source.stem})
        page += f"\n\n[Download this notebook]({source.name}) to run it yourself.\n"
        for name, content in {f"{source.stem}.md": page, **made["outputs"]}.items():
            files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    """On the site, a link to a notebook leads to its page."""
    return markdown if page.file.generated_by else markdown.replace(".ipynb)", ".md)")


def _is_static(output):
    is_live = any("widget" in kind for kind in output.get("data", ()))
    return output.get("name") != "stderr" and not is_live

"""A pretrained encoder that tells whether a docstring of Python's library is about networks."""

import ast
import copy
import sysconfig
from functools import cache
from pathlib import Path

import torch
from harness import common
from torch import Tensor, nn

from problems.tasks import Batch

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TOKENS = 10
_NETWORKING = (
    "asyncio",
    "email",
    "ftplib",
    "http",
    "imaplib",
    "ipaddress",
    "smtplib",
    "socket",
    "ssl",
    "urllib",
    "wsgiref",
    "xmlrpc",
)
_LEFT_OUT = {"site-packages", "test", "tests", "idle_test", "lib2to3"}


@cache
def _encoder() -> nn.Module:
    from transformers import AutoModel

    return AutoModel.from_pretrained(MODEL).eval()


def _labelled_texts() -> dict[str, bool]:
    root = Path(sysconfig.get_path("stdlib"))
    texts = {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).parts
        if _LEFT_OUT.isdisjoint(parts):
            for node in ast.walk(ast.parse(path.read_bytes())):
                is_documented = isinstance(node, (ast.FunctionDef, ast.ClassDef))
                text = ast.get_docstring(node) if is_documented else None
                if text and len(text.split()) >= _TOKENS - 2:  # so that none needs padding
                    texts[text] = parts[0].startswith(_NETWORKING)
    return texts


@cache
def encoded() -> Batch:
    """Each text's first tokens after the encoder's five frozen layers, and its label."""
    path = common.ROOT / "results" / "docstrings.pt"
    if not path.exists():
        from transformers import AutoTokenizer

        texts = _labelled_texts()
        tokenizer = AutoTokenizer.from_pretrained(MODEL)
        ids = tokenizer(list(texts), truncation=True, max_length=_TOKENS, return_tensors="pt")
        with torch.no_grad():
            outputs = (
                _encoder()(rows, output_hidden_states=True) for rows in ids["input_ids"].split(256)
            )
            hidden = torch.cat([output.hidden_states[-2] for output in outputs])
        path.parent.mkdir(exist_ok=True)
        torch.save((hidden, torch.tensor(list(texts.values())).float()), path)
    return torch.load(path)


class Reader(nn.Module):
    """The encoder's last layer with LoRA, and a linear head."""

    def __init__(self) -> None:
        from peft import LoraConfig, inject_adapter_in_model

        super().__init__()
        layer = copy.deepcopy(_encoder().encoder.layer[-1])
        self.layer = inject_adapter_in_model(
            LoraConfig(r=4, target_modules=["query", "value"]), layer
        )
        self.head = nn.Linear(384, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.head(self.layer(hidden).mean(1))

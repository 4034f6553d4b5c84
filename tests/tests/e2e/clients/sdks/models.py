"""Prints each piece of a streamed answer from both vendors' SDKs, as it comes."""

import anthropic
import openai

messages = [{"role": "user", "content": "Count."}]

claude = anthropic.Anthropic(
    base_url="https://inference.local/anthropic", max_retries=0
)
for event in claude.messages.create(
    model="m", max_tokens=9, messages=messages, stream=True
):
    print(event.delta.text, flush=True)

gpt = openai.OpenAI(base_url="https://inference.local/openai/v1", max_retries=0)
for chunk in gpt.chat.completions.create(model="m", messages=messages, stream=True):
    print(chunk.choices[0].delta.content, flush=True)

"""Say one thing to a topic, and print the first thing that another member says.

python plain_script.py SECRET_FILE CONFIG_FILE TEXT
"""

import sys

import rendezvous
import rendezvous.sync

secret_file, config_file, text = sys.argv[1:]
secret, config = rendezvous.read_secret(secret_file), rendezvous.Config.from_file(config_file)

with rendezvous.sync.open_topic("room", secret=secret, config=config) as topic:
    try:
        topic.wait_joined(timeout=60)
        topic.broadcast(text.encode())
        message = next(topic.messages(timeout=60))
    except TimeoutError:
        sys.exit(f"nobody spoke; the topic is {topic.status.state}")
    print(repr(message.payload.decode(errors="replace")))
